"""Logs that are not bags, read as the topics that a bag would hold."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from importlib import import_module
from pathlib import Path

from agile_control.config.text import MEGABYTE
from agile_control.errors import InputError
from agile_control.logs.storage import first_bytes
from agile_control.logs.table import Table

_SIZE_LIMIT = 2000 * MEGABYTE
# By a file's first bytes: the module whose `read` takes it. Each imports its makers' library.
_AUTOPILOTS = {b"ULog": "px4", b"\xa3\x95": "ardupilot"}


def read_log(path: Path, notices: list[str]) -> dict[str, Table]:
    """An autopilot's log, Motive's export or a CSV log. Bad input raises `InputError`.

    A topic that is not one of ours holds the poses of the rigid body that it is named after.
    """
    for magic, module in _AUTOPILOTS.items():
        if first_bytes(path).startswith(magic):
            if path.stat().st_size > _SIZE_LIMIT:
                raise InputError(f"{path}: over the limit of {_SIZE_LIMIT // MEGABYTE} MB")
            read = import_module(f"{__name__}.{module}").read
            try:
                with _silenced():
                    log = read(path, notices)
            except Exception as error:  # they raise whatever a damaged definition leads to
                raise InputError(f"{path}: this log cannot be read: {error}") from error
            return dict(log.tables(path, notices))
    return dict(import_module(f"{__name__}.csv_log").read(path, notices))


@contextmanager
def _silenced() -> Iterator[None]:
    """The libraries print a line for each damaged byte, and pymavlink does so from C."""
    stderr = os.dup(2)
    with open(os.devnull, "w") as nowhere, redirect_stdout(nowhere):
        os.dup2(nowhere.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(stderr, 2)
            os.close(stderr)
