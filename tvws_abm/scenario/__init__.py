"""Scenarios: their keys, their loading and their events. `--help` lists the shipped ones, so this file is light."""

from pathlib import Path


def shipped_scenarios() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    # A wheel carries the checkout's scenarios/ inside the package.
    folder = package / "shipped" if (package / "shipped").is_dir() else package.parent / "scenarios"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}
