"""Saved scores, so that a study resumes and suites share their flights."""

import hashlib
import json
import os
import platform
from contextlib import suppress
from pathlib import Path

from agile_control.control.loading import fingerprint
from agile_control.core.fingerprint import code_fingerprint
from agile_control.reference.planned import TRACK_SUFFIX
from agile_control.study.protocol import Score, Trial


def trial_key(trial: Trial) -> str:
    """The same for two trials only if they are the same flight, with the same user's files."""
    path = Path(os.path.expanduser(trial.trajectory))
    files = (path, path.with_suffix(TRACK_SUFFIX)) if os.path.isfile(path) else ()
    contents = [hashlib.sha256(file.read_bytes()).hexdigest() for file in files if file.is_file()]
    setting = vars(trial) | {"config": trial.config.model_dump_json()}
    parts = setting, contents, fingerprint(trial.config.controller)
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


class Store:
    """One line a flight, in a file for this version of the code. Damaged lines are flown again."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._path = folder / f"{code_fingerprint()}-{platform.machine()}.jsonl"
        self._path.touch()
        self.scores: dict[str, Score] = {}
        for line in self._path.read_bytes().splitlines():
            with suppress(ValueError, TypeError, KeyError):
                entry = json.loads(line)
                if entry["check"] == _check(entry["key"], entry["score"]):
                    self.scores[entry["key"]] = Score(**entry["score"])

    def add(self, key: str, score: Score, save: bool = True) -> None:
        """Keep a score. An error is not saved, so the next run tries that flight again."""
        self.scores[key] = score
        if save and score.outcome != "error":
            entry = {"key": key, "score": vars(score), "check": _check(key, vars(score))}
            with self._path.open("a") as file:
                # The break comes first, to close any line that an interruption cut short.
                file.write("\n" + json.dumps(entry))


def _check(key: str, fields: object) -> str:
    return hashlib.sha256(json.dumps([key, fields]).encode()).hexdigest()[:8]
