"""A batch's manifest: which experiment the folder holds, whose code ran, and which versions wrote to it."""

import json
import logging
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from tvws_abm.errors import InputError
from tvws_abm.experiments.batches.experiment import Experiment
from tvws_abm.experiments.batches.fingerprint import Fingerprint
from tvws_abm.results.folder import visible_files
from tvws_abm.scenario.loading import stored_scenario
from tvws_abm.scenario.manifest import MANIFEST, manifest_text, read_manifest, versions
from tvws_abm.scenario.values import denoised

log = logging.getLogger(__name__)


class Record:
    """Reading one refuses a folder that holds anything but this experiment."""

    def __init__(self, folder: Path, experiment: Experiment) -> None:
        self.folder, self.experiment = folder, experiment
        self.stored: dict[str, Any] = {}
        if visible_files(folder):
            self.stored = read_manifest(folder / MANIFEST) if (folder / MANIFEST).exists() else {}
            if self.stored.get("command") != experiment.command:
                raise InputError(f"{folder}: is not empty and holds no {experiment.command}. Choose another --out.")
            self._check_experiment()
        self.code: dict[str, str | None] = dict(Fingerprint(experiment.own).parts)
        self.tables: dict[str, int] = {}  # the checksum of each whole table, once the batch has ended
        self._versions = [self.stored.get("versions") or versions(), *self.stored.get("later_versions", ())]

    def _check_experiment(self) -> None:
        # With the defaults of any keys that have been added since.
        scenario = stored_scenario(self.stored["scenario"], str(self.folder / MANIFEST)).to_dict()
        ours = json.loads(json.dumps(self.experiment.identity()))
        if differing := sorted(_differences(ours, {"paired": False} | self.stored | {"scenario": scenario})):
            problem = f"holds a different experiment ({', '.join(differing[:5])} differing)"
            raise InputError(f"{self.folder}: {problem}. Choose another --out.")
        self.experiment.adopt(self.stored["sweep"])

    def check_code(self) -> None:
        """Refuse to add to rows that other code or parameters made. None stands for what the runs themselves change."""
        if "code" not in self.stored:
            if self.code:
                log.warning("%s has no record of your classes' code; it is taken to be the same.", self.folder)
            return
        then, now = self.stored["code"], self.code
        now |= {name: None for name, text in then.items() if text is None}
        if differing := sorted(name for name in then.keys() | now.keys() if then.get(name, "") != now.get(name, "")):
            listed = ", ".join(_change(name, then.get(name), now.get(name)) for name in differing[:5])
            python = self._versions[0]["python"]
            if python.split(".")[:2] != versions()["python"].split(".")[:2]:
                listed += f"; code can only be compared under the Python that began it, {python}"
            raise InputError(
                f"{self.folder}: its runs were made with other code or parameters ({listed}). Choose another --out."
            )

    def note_state(self) -> None:
        """What has changed since the start, such as a counter, is state and not a parameter."""
        after = Fingerprint(self.experiment.own).parts
        self.code |= {name: None for name in self.code.keys() | after.keys() if self.code.get(name) != after.get(name)}

    def note_writer(self, writer: dict[str, str]) -> bool:
        """Put these versions on record, and say whether they are new to it."""
        if writer in self._versions:
            return False
        if writer["numpy"] != (first := self._versions[0].get("numpy")):
            log.warning(
                "This batch was begun with NumPy %s, and goes on with %s, whose random streams may differ.",
                first,
                writer["numpy"],
            )
        self._versions.append(writer)
        return True

    def text(self, checksums: str | None) -> str:
        experiment = self.experiment
        return manifest_text(
            experiment.command,
            versions=self._versions[0],
            later_versions=self._versions[1:],
            runs=experiment.runs,
            engine=experiment.engine,
            checksums=checksums,
            tables=self.tables,
            code=dict(sorted(self.code.items())),
            **experiment.identity(),
        )


def _change(name: str, then: str | None, now: str | None) -> str:
    is_hash = any(text is None or (len(text) == 16 and text.isalnum()) for text in (then, now))
    return name if is_hash else f"{name} was {then} and is {now}"


def _differences(ours: dict[str, Any], theirs: dict[str, Any], prefix: str = "") -> Iterator[str]:
    for key in ours.keys() | theirs.keys() if prefix else ours:
        mine, other = ours.get(key), theirs.get(key)
        if isinstance(mine, dict) and isinstance(other, dict):
            yield from _differences(mine, other, f"{prefix}{key}.")
        elif _comparable(mine) != _comparable(other):
            yield (prefix + key).removeprefix("scenario.")


def _comparable(value: Any) -> Any:
    """Format 1 stored computed floats with their noise, also within the text that stands for a swept list."""
    if isinstance(value, str) and value.startswith(("[", "{")):
        with suppress(ValueError):
            value = json.loads(value)
    if isinstance(value, dict):
        return {key: _comparable(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return list(map(_comparable, value))
    return denoised(value) if isinstance(value, float) else value
