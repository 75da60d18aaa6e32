"""Checks of the computer, the board and the mocap, for `doctor` and `bench-motors`."""

from dataclasses import dataclass
from typing import Literal

Verdict = Literal["ok", "warn", "fail"]


@dataclass(frozen=True)
class Finding:
    """What one check saw, and what to do about it unless all is well."""

    name: str
    verdict: Verdict
    detail: str
    fix: str = ""

    def __str__(self) -> str:
        line = f"{self.verdict.upper():5} {self.name:15} {self.detail}"
        return f"{line}\n{'':21} Fix: {self.fix}" if self.fix else line


def judge(name: str, detail: str, *faults: tuple[bool, Verdict, str]) -> Finding:
    """The finding of the first fault that holds: each is a condition, a verdict and a fix."""
    for holds, verdict, fix in faults:
        if holds:
            return Finding(name, verdict, detail, fix)
    return Finding(name, "ok", detail)
