"""What is wrong with a board's own set-up, and the file that puts it right."""

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass
class Objection(Exception):
    """It is raised where nothing further can be checked."""

    detail: str
    fix: str
    refuses: bool = True  # the motors will not turn; otherwise it is advice
    lines: tuple[str, ...] = ()  # of a `SettingsFile`, that put it right

    def __str__(self) -> str:
        return f"{self.detail}: {self.fix}"


@dataclass(frozen=True)
class SettingsFile:
    """The kind of file that a board's own tool loads."""

    name: str
    how: str  # to load it
    form: str = "{}\n"  # around the lines

    def text(self, objections: Iterable[Objection]) -> str:
        """The file that answers these objections; empty if none can be answered so."""
        lines = dict.fromkeys(line for objection in objections for line in objection.lines)
        return self.form.format("\n".join(lines)) if lines else ""
