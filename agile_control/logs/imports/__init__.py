"""Logs that are not bags, read as the topics that a bag would hold."""

from importlib import import_module
from pathlib import Path

from agile_control.config.text import MEGABYTE
from agile_control.errors import InputError
from agile_control.logs.imports.topics import Imported

_SIZE_LIMIT = 2000 * MEGABYTE
# By a file's first bytes: the module whose `read` takes it. Each imports its makers' library.
_AUTOPILOTS = {b"ULog": "px4", b"\xa3\x95": "ardupilot"}


def read_log(path: Path) -> Imported:
    """An autopilot's log, Motive's export or a CSV log. Bad input raises `InputError`."""
    from agile_control.logs.imports import csv_log, motive

    with path.open("rb") as file:
        start = file.read(4)
    for magic, module in _AUTOPILOTS.items():
        if start.startswith(magic):
            if path.stat().st_size > _SIZE_LIMIT:
                raise InputError(f"{path}: over the limit of {_SIZE_LIMIT // MEGABYTE} MB")
            log: Imported = import_module(f"{__name__}.{module}").read(path)
            return log
    return motive.read(path) or csv_log.read(path)
