"""manifest.json: what a results folder holds, and all that is needed to repeat it."""

import json
import platform
import re
import zlib
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from mmap import ACCESS_READ, mmap
from os.path import isfile
from pathlib import Path
from typing import Any

import tvws_abm
from tvws_abm import limits
from tvws_abm.errors import InputError
from tvws_abm.files.encodings import read_file

MANIFEST = "manifest.json"
PAGE = "report.html"  # in the folder of `tune`
FORMAT_VERSION = 6

Checksums = dict[str, int]  # by file name


def versions() -> dict[str, str]:
    return {"tvws-abm": tvws_abm.__version__, "python": platform.python_version()} | _library_versions()


@cache
def _library_versions() -> dict[str, str]:
    found = {}
    for package in ("mesa", "numpy", "pandas", "scipy", "numba"):
        with suppress(PackageNotFoundError):  # the paper's market runs without Numba
            found[package] = version(package)
    return found


def release() -> str:
    """The version, with a checksum of the source files that decide results, since many commits share one version."""
    return f"{tvws_abm.__version__} (code {_code_checksum():08x})"


@cache
def _code_checksum() -> int:
    package = Path(__file__).parents[1]
    files = (
        path
        for part in ("theory", "files", "devices", "scenario", "market", "offers", "simulation", "studies")
        for path in (package / part).rglob("[!.]*.py")
    )
    return zlib.crc32("".join(sorted(path.read_text(encoding="utf-8") for path in files)).encode())


def manifest_text(command: str, **contents: Any) -> str:
    """The text of manifest.json for a command's results."""
    manifest = {"format_version": FORMAT_VERSION, "command": command, "versions": versions(), **contents}
    text = json.dumps(manifest, indent=2, ensure_ascii=False)
    # Each list of numbers goes on one line, or a long list of types would fill pages.
    return re.sub(r"\[\n[\d\s.,eE+-]+\]", lambda numbers: json.dumps(json.loads(numbers[0])), text) + "\n"


def checksum_fields(files: Checksums) -> dict[str, dict[str, int]]:
    """The manifest's fields that list these files: tables by their stems, and figures and pages by their names."""
    names = sorted(files.keys() - {MANIFEST})
    return {
        "tables": {name.removesuffix(".csv"): files[name] for name in names if name.endswith(".csv")},
        "other_files": {name: files[name] for name in names if not name.endswith(".csv")},
    }


def listed_files(manifest: dict[str, Any]) -> Checksums:
    """The files that a manifest lists. Format 1 lists none, and formats 2 to 5 only tables."""
    tables = {f"{stem}.csv": checksum for stem, checksum in manifest.get("tables", {}).items()}
    return tables | dict(manifest.get("other_files", {}))


def is_manifest(path: Path) -> bool:
    """Whether a .json file contains the key `format_version`.

    The file is searched, not parsed. The search does not stop at the first lines, since tools may reorder keys.
    """
    if path.suffix.lower() != ".json" or not isfile(path):
        return False
    try:
        with path.open("rb") as stream, mmap(stream.fileno(), 0, access=ACCESS_READ) as data:
            keys = ('"format_version":'.encode(encoding) for encoding in ("utf-8", "utf-16-le", "utf-16-be"))
            return any(data.find(key, 0, limits.MANIFEST_BYTES) >= 0 for key in keys)
    except (OSError, ValueError):
        return False


def read_manifest(path: Path) -> dict[str, Any]:
    """A manifest's contents, with None as `scenario` if it has none. A damaged one or a later format is refused."""
    file = read_file(path, limits.MANIFEST_BYTES, "Use the scenario file itself.")
    try:
        manifest: dict[str, Any] = json.load(file.open())
        newer = float(manifest["format_version"]) > FORMAT_VERSION
    except (ValueError, RecursionError, KeyError, TypeError) as error:
        raise InputError(f"{path}: is not a readable manifest ({error}).") from None
    if newer:
        problem = f"is {manifest['format_version']}, but this release reads up to {FORMAT_VERSION}; upgrade tvws-abm"
        raise InputError(f"{path}: format_version: {problem}.")
    for field in ("tables", "other_files"):
        if not isinstance(manifest.get(field, {}), dict):
            raise InputError(f"{path}: is not a readable manifest ({field} must give each file's checksum).")
    return {"scenario": None} | manifest
