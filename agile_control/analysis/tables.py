"""Rows of cells for a terminal, a spreadsheet or LaTeX. In each, a user's text stays text."""

import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

_NUMBER = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)?")
# A row that began with a bare [ or * would be read as part of the line break before it.
_LATEX = {letter: f"\\{letter}" for letter in "{}$&#_%"} | {"[": "{[}", "*": "{*}", "`": r"\`{}"}
_LATEX |= {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}", "-": "-{}", '"': r'\texttt{"}'}
_LATEX |= {"<": "$<$", ">": "$>$", "|": "$|$", "±": r"$\pm$", "²": "$^2$", "°": r"$^\circ$"}
_LATEX |= {"\N{MINUS SIGN}": "$-$", "\N{EN DASH}": "--", "✓": r"$\surd$", "✗": r"$\times$"}


def printable(text: str) -> str:
    """Text from a bag, without the control characters that a terminal would obey."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def as_text(rows: Sequence[Sequence[str]]) -> str:
    """In aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(printable("  ".join(map(str.ljust, row, widths)).rstrip()) for row in rows)


def as_latex(rows: Sequence[Sequence[str]]) -> str:
    """A `tabular` that needs no package. The first row is its header."""

    def escaped(cell: str) -> str:
        signed = re.sub(r"(?<![^\s[(])-(?=\d)", "\N{MINUS SIGN}", printable(cell))
        return signed.translate(str.maketrans(_LATEX))

    columns = list(zip(*rows[1:], strict=False)) or rows[0]
    sides = "".join("r" if any(map(_NUMBER.fullmatch, column)) else "l" for column in columns)
    header, *body = (" & ".join(map(escaped, row)) + r" \\" for row in rows)
    lines = [rf"\begin{{tabular}}{{{sides}}}", header, "\n".join(body), r"\end{tabular}"]
    return "\n\\hline\n".join(lines) + "\n"


def write_csv(path: Path, rows: Iterable[Iterable[Any]]) -> None:
    """Numbers keep six digits."""
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows(map(_cell, row) for row in rows)


def _cell(value: Any) -> Any:
    if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")):
        # A spreadsheet would take it for a formula.
        return value if _NUMBER.fullmatch(value) else f"'{value}"
    return f"{value:.6g}" if type(value) is float else value
