"""What a benchmark finds, as JSON and as the tables of docs/performance.md."""

import os
import platform
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

PAGE = Path(__file__).resolve().parents[1] / "docs" / "performance.md"


@dataclass(frozen=True)
class Figure:
    """A measurement. `p99` is the bad tail: for a rate, the 1st percentile."""

    what: str
    unit: str
    median: float
    p99: float | None = None

    @staticmethod
    def of(what: str, unit: str, samples: ArrayLike, higher_is_better: bool = False) -> "Figure":
        if not np.size(samples):
            raise RuntimeError(f"nothing was measured for: {what}")
        median, tail = np.percentile(samples, [50, 1 if higher_is_better else 99])
        return Figure(what, unit, float(median), float(tail))

    def __str__(self) -> str:
        values = [_number(value) for value in (self.median, self.p99) if value is not None]
        return f"{' / '.join(values)} {self.unit}".strip()


@dataclass(frozen=True)
class Row:
    """A figure against its target: of the ratio to `baseline`, or with none, of the figure.

    Medians are compared, unless `tail` compares the figure's p99 with the baseline's median.
    """

    figure: Figure
    baseline: Figure | None = None
    at_most: float | None = None
    at_least: float | None = None
    tail: bool = False

    @property
    def score(self) -> float:
        value = self.figure.p99 if self.tail else self.figure.median
        return value / self.baseline.median if self.baseline else value

    @property
    def met(self) -> bool | None:
        if self.at_most is not None:
            return self.score <= self.at_most
        return None if self.at_least is None else self.score >= self.at_least

    def as_json(self) -> dict[str, Any]:
        return asdict(self) | {"ratio": self.score if self.baseline else None, "met": self.met}

    def cells(self) -> list[str]:
        target = ""
        if self.met is not None:
            bound = f"≥ {self.at_least:g}" if self.at_most is None else f"≤ {self.at_most:g}"
            unit = "×" if self.baseline else self.figure.unit
            target = f"{bound} {unit}: {'met' if self.met else '**missed**'}"
        if self.baseline is None:
            return [self.figure.what, str(self.figure), "", "", target]
        baseline = f"{self.baseline.what}: {self.baseline}"
        return [self.figure.what, str(self.figure), baseline, _number(self.score), target]


def _number(value: float) -> str:
    return np.format_float_positional(value, precision=3, fractional=False, trim="-")


def hardware() -> str:
    """The computer, in a line."""
    name = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return (
        f"{name[1] if name else platform.machine()}, {len(os.sched_getaffinity(0))} cores,"
        f" Python {platform.python_version()}, NumPy {np.__version__}"
    )


def table(rows: Sequence[Row], note: str) -> str:
    """The rows in Markdown."""
    header = ["What", "Median / p99", "Baseline", "Ratio", "Target"]
    lines = [header, ["---"] * len(header), *(row.cells() for row in rows)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines) + f"\n\n{note}\n"


def with_table(page: str, name: str, text: str) -> str:
    """The page with `text` between the comments that mark the table `name`, if it has one."""
    opening, closing = f"<!-- {name} -->\n", f"<!-- end of {name} -->"
    if opening not in page:
        return page
    return page[: page.index(opening) + len(opening)] + text + page[page.index(closing) :]
