"""Scenarios: their keys, their loading and their events.

`--help` imports this file to list the shipped scenarios, so it must stay quick to import.
"""

from pathlib import Path


def shipped_scenarios() -> dict[str, Path]:
    """The file of each shipped scenario, by name."""
    package = Path(__file__).parents[1]
    folder = package / "shipped"  # a wheel carries the checkout's scenarios/ inside the package
    if not folder.is_dir():
        folder = package.parent / "scenarios"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}
