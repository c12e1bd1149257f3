"""The scenarios that come with the package. `--help` lists them, so this imports nothing heavy."""

from pathlib import Path


def shipped_scenarios() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    # A wheel carries the checkout's scenarios/ inside the package.
    folder = package / "shipped" if (package / "shipped").is_dir() else package.parent / "scenarios"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}
