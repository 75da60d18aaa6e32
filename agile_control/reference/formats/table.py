"""Tables of numbers from delimited text, as planners write them and spreadsheets save them."""

import csv
import math
import re
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from agile_control.config.text import MEGABYTE, encoding_of, quoted
from agile_control.errors import InputError
from agile_control.reference.formats.columns import (
    DERIVATIVES,
    POLYNOMIAL_AXES,
    TRAJECTORY,
    Column,
    Vocabulary,
)
from agile_control.reference.piecewise import Array

SIZE_LIMIT = 1000 * MEGABYTE
ROW_LIMIT = 2_000_000
LINE_LIMIT = 100_000  # characters
HEAD_LINES = 200  # the header is looked for among these

_BLOCK = 10_000  # rows that are parsed together
_DELIMITERS = (";", "\t", ",", "|", " ")
_COMMENT = ("#", "%", "//", "```")
_ERROR_CELL = re.compile(r"#([A-Z/0]{3,}[!?]|N/A\b|NV\b|#+[,;])")  # a spreadsheet's, no comment
_TOTALS = ("total", "totals", "sum", "average", "mean")
_BLANK = ' \t\n,;|"\xa0\x1a'
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_CRAZYSWARM = ["duration", *(f"{axis}^{power}" for axis in POLYNOMIAL_AXES for power in range(8))]
_TUM = ["t", "x", "y", "z", "q_x", "q_y", "q_z", "q_w"]
_NO_VALUE = ("", "nan", "-nan", "na", "n/a", "null", "none")
# A time this large is a date in a unit finer than the second: the least, and that unit.
_DATES = ((1e17, 1e-9), (1e14, 1e-6), (1e11, 1e-3))


@dataclass(frozen=True)
class Table:
    """Recognised columns in SI units, and the line of each row."""

    source: str
    columns: dict[str, Array]
    lines: NDArray[np.intp]
    ignored: tuple[str, ...] = ()  # labels that were not recognised
    commented_out: tuple[int, ...] = ()  # lines that would be rows without their comment sign
    row_word: str = "line"
    heading_unit: str = "rad"  # as labelled; empty if it was assumed
    notices: list[str] = field(default_factory=list)  # of what was assumed in using it

    def place(self, row: int | np.integer) -> str:
        """The file and line of a row."""
        return f"{self.source}, {self.row_word} {self.lines[row]}"

    def group(self, names: tuple[str, ...]) -> Array | None:
        """Some columns side by side, if all are present."""
        if all(name in self.columns for name in names):
            return np.stack([self.columns[name] for name in names], axis=1)
        return None

    def positions(self) -> Array:
        """Those three columns, or an `InputError`."""
        if (positions := self.group(DERIVATIVES[0])) is None:
            name = next(name for name in DERIVATIVES[0] if name not in self.columns)
            raise InputError(f"{self.source}: the header has no column {name} (or {name[-1]})")
        return positions

    def rows(self, chosen: NDArray[np.bool_ | np.intp]) -> "Table":
        """With only these rows. It shares the notices."""
        columns = {name: column[chosen] for name, column in self.columns.items()}
        return replace(self, columns=columns, lines=self.lines[chosen])

    def note(self, text: str, row: int | np.integer | None = None) -> None:
        """Add a notice about the file, or about one row."""
        self.notices.append(f"{self.source if row is None else self.place(row)}: {text}")

    def refuse(self, is_bad: NDArray[np.bool_], cause: Callable[[int], str]) -> None:
        """Raise an `InputError` at the first bad entry, if there is one.

        With one entry fewer than there are rows, each is about the step to a row.
        """
        if is_bad.any():
            at = int(is_bad.argmax())
            raise InputError(f"{self.place(at - len(is_bad))}: {cause(at)}")


@dataclass(frozen=True)
class Header:
    """The labels of a table, and how many lines come before its rows."""

    labels: list[str]
    delimiter: str
    line: int
    commented: bool = False
    assumed: bool = False  # the file has none, and the look of its rows tells the columns


def head_of(path: Path) -> list[str]:
    """The first lines of a file."""
    return list(islice(_lines(path), HEAD_LINES))


def _lines(path: Path) -> Iterator[str]:
    with path.open(encoding=encoding_of(path, SIZE_LIMIT), errors="replace") as file:
        yield from iter(partial(file.readline, LINE_LIMIT + 1), "")


def find_header(head: list[str], vocabulary: Vocabulary = TRAJECTORY) -> Header | None:
    """The line before the numbers that names the columns."""
    found: list[Header] = []
    first = next((number for number, line in enumerate(head, 1) if line.strip(_BLANK)), 0)
    only_comments = True
    first_rows: dict[str, int] = {}  # by delimiter; such a row may be damaged, but is no title
    for number, line in enumerate(head, 1):
        text = line.lstrip("#%/ \ufeff").rstrip("\n")
        commented = line.lstrip().startswith(_COMMENT)
        for delimiter in _DELIMITERS:
            cells = split_row(text, delimiter)
            numbers = 0 if commented else sum(map(_is_number, cells))
            if numbers >= 3:
                if found and delimiter in (",", ";", *(header.delimiter for header in found)):
                    return _likeliest(found, _width(cells), vocabulary)
                first_rows.setdefault(delimiter, number)
            if not found and numbers == len(_CRAZYSWARM) == sum(map(bool, cells)):
                return Header(_CRAZYSWARM, delimiter, first_rows[delimiter] - 1, assumed=True)
            # Any text above three columns may be a header that says something else.
            if number == first and numbers == 3 == sum(map(bool, cells)):
                return Header(["x", "y", "z"], delimiter, number - 1, assumed=True)
            if only_comments and not found and delimiter in " \t" and _is_tum_row(cells, numbers):
                return Header(_TUM, delimiter, number - 1, assumed=True)
            if vocabulary.is_header(_names(cells, vocabulary)) and "{" not in text:
                found.append(Header(cells, delimiter, number, commented))
                break
        only_comments &= commented or not line.strip(_BLANK)
    return _likeliest(found, 0, vocabulary) if found else None


def _is_tum_row(cells: list[str], numbers: int) -> bool:
    """The TUM format has a time, a position and a unit quaternion."""
    quaternion = (float(cell.replace(",", ".")) for cell in cells[-4:])
    return numbers == len(cells) == len(_TUM) and abs(math.hypot(*quaternion) - 1) < 0.01


def _likeliest(headers: list[Header], row_width: int, vocabulary: Vocabulary) -> Header:
    """The last outside a comment. Comments may also talk about columns, so there the best fit."""
    if plain := [header for header in headers if not header.commented]:
        return plain[-1]
    return max(
        headers,
        key=lambda h: (_width(h.labels) == row_width, len(_names(h.labels, vocabulary)), h.line),
    )


def _names(labels: list[str], vocabulary: Vocabulary) -> set[str]:
    return {column.name for column in map(vocabulary.recognise, labels) if column}


def _width(cells: list[str]) -> int:
    return max(index for index, cell in enumerate(cells) if cell) + 1


def read_table(path: Path, header: Header, vocabulary: Vocabulary = TRAJECTORY) -> Table:
    """The rows under a header. Anything but a finite number where one is due is an error."""
    return _Reader(path, header, vocabulary).table()


def split_row(line: str, delimiter: str) -> list[str]:
    """The cells of a line."""
    if delimiter == " ":
        return re.sub(r"\s+(?=[\[(])", "", line).split()
    rows = csv.reader([line.replace("\0", "?")], delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in next(rows, [])]


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _unlabelled_time_unit(first: float, labels: list[str]) -> float:
    """In seconds. EuRoC's files count nanoseconds, and not all of them say so."""
    if any("p_rs_r" in label.lower() for label in labels) and first == round(first):
        return 1e-9
    return next((unit for least, unit in _DATES if first >= least), 1.0)


class _Reader:
    """Parses blocks of rows with NumPy, and cell by cell where that finds anything unusual."""

    def __init__(self, path: Path, header: Header, vocabulary: Vocabulary) -> None:
        self._path, self._header, self._vocabulary = path, header, vocabulary
        self._width = _width(header.labels)
        self._used = self._choose([""] * self._width)
        self._marks: dict[str, int] = {}  # a line on which each decimal mark was seen
        self._commented_out: list[int] = []

    def table(self) -> Table:
        rows, labels = self._rows(), self._header.labels
        rows = chain([row for row in islice(rows, 1) if not self._took_units(row[1])], rows)
        blocks, numbers, tail = [], [], deque[str](maxlen=6)
        while block := dict(islice(rows, _BLOCK)):
            values = self._parse_quickly([*block.values()], min(block))
            if values is None:
                values = np.array([self._parse_row(row, line) for line, row in block.items()])
            blocks.append(values.T.copy())
            numbers.append(np.array([*block]))
            tail.extend(block.values())
            if sum(map(len, numbers)) > ROW_LIMIT:
                raise InputError(f"{self._path}: over the limit of {ROW_LIMIT} rows")
        if not blocks:
            raise self._error(self._header.line, "no rows follow the header")
        self._check_end([*tail], numbers[-1][-1])
        columns = {
            column.name: np.concatenate([block[at] for block in blocks]) * column.scale
            for at, column in enumerate(self._used.values())
        }
        units = {column.name: column.unit for column in self._used.values()}
        if units.get("t") == "":
            columns["t"] *= _unlabelled_time_unit(columns["t"][0], labels)
        ignored = tuple(label for at, label in enumerate(labels) if label and at not in self._used)
        found = columns, np.concatenate(numbers), ignored, tuple(self._commented_out)
        return Table(str(self._path), *found, heading_unit=units.get("heading", ""))

    def _error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self._path}, line {line}: {cause}")

    def _rows(self) -> Iterator[tuple[int, str]]:
        """Each line under the header, with its number, that is neither blank nor a comment."""
        for line, row in islice(enumerate(_lines(self._path), 1), self._header.line, None):
            if len(row) > LINE_LIMIT or line > 2 * ROW_LIMIT:
                limits = f"{LINE_LIMIT} characters in a line, or of {ROW_LIMIT} rows"
                raise self._error(line, f"over the limit of {limits}")
            if not (text := row.lstrip(_BLANK)):
                continue
            if not text.startswith(_COMMENT) or _ERROR_CELL.match(text):
                yield line, row
            elif len(self._commented_out) < 3:
                # A row that starts with a label such as #2 looks like a comment.
                cells = split_row(text.lstrip("#%/"), self._header.delimiter)
                if sum(map(_is_number, cells)) >= 3:
                    self._commented_out.append(line)

    def _choose(self, units: list[str]) -> dict[int, Column]:
        """The column to read for each quantity, by its index."""
        labels, line = self._header.labels, self._header.line
        best: dict[str, tuple[int, Column]] = {}
        for index, column in enumerate(map(self._vocabulary.recognise, labels, units)):
            if column is None:
                continue
            if math.isnan(column.scale):
                unit = quoted(column.unit)
                raise self._error(line, f"the unit {unit} of {column.name} is not known; use SI")
            other, rival = best.setdefault(column.name, (index, column))
            if other != index and rival.rank == column.rank:
                both = f"columns {other + 1} and {index + 1} are both {column.name}"
                raise self._error(line, both)
            if column.rank < rival.rank:
                best[column.name] = index, column
        return dict(sorted(best.values()))

    def _took_units(self, line: str) -> bool:
        """Use a row of units under the header, if this is one."""
        cells, labels = split_row(line, self._header.delimiter), self._header.labels
        at_hand = [at for at in self._used if at < len(cells)]
        meanings = [self._vocabulary.recognise(labels[at], cells[at]) for at in at_hand]
        known = [column for column in meanings if column and not math.isnan(column.scale)]
        if len(known) < len(self._used) or any(map(_is_number, cells)):
            return False
        self._used = self._choose(cells)
        return True

    def _parse_quickly(self, rows: list[str], first: int) -> Array | None:
        delimiter, width = self._header.delimiter, self._width
        if delimiter == " ":
            is_whole = all(len(row.split()) == width for row in rows)
        else:  # empty cells may follow
            is_whole = all(
                (count := row.count(delimiter) + 1) == width
                or count > width > row.rstrip(delimiter + "\n").count(delimiter)
                for row in rows
            )
        marks = {mark for mark in ".," if mark != delimiter and any(mark in row for row in rows)}
        if not is_whole or len(marks | self._marks.keys()) > 1:
            return None
        if "," in marks:
            rows = [row.replace(",", ".") for row in rows]
        optional = [column.name in self._vocabulary.may_be_empty for column in self._used.values()]
        if any(optional) and delimiter != " ":
            empty = re.compile(f"(?<=[{delimiter}]) *(?=[{delimiter}]|$)")
            rows = [empty.sub("nan", row) for row in rows]
        columns, between = list(self._used), delimiter.strip(" ") or None
        try:
            values: Array = np.loadtxt(
                rows, delimiter=between, usecols=columns, comments=None, quotechar='"', ndmin=2
            )
        except ValueError:
            return None
        sound = (np.abs(values) < 1e30) | (np.isnan(values) & optional)
        if len(values) != len(rows) or not sound.all():
            return None
        self._marks = dict.fromkeys(marks, first) | self._marks
        return values

    def _parse_row(self, row: str, line: int) -> list[float]:
        cells = split_row(row.rstrip("\x1a\n"), self._header.delimiter)
        count = f"{len(cells)} values under a header of {self._width}"
        if len(cells) < self._width:
            raise self._error(line, f"{count}; is the row cut off?")
        if any(cells[self._width :]):
            hint = "; decimal commas need ; between values" if self._header.delimiter == "," else ""
            raise self._error(line, count + hint)
        return [
            math.nan
            if column.name in self._vocabulary.may_be_empty and cells[at].lower() in _NO_VALUE
            else self._parse_cell(cells[at], self._header.labels[at], line)
            for at, column in self._used.items()
        ]

    def _parse_cell(self, cell: str, label: str, line: int) -> float:
        text = cell.replace("\u2212", "-").lstrip("'")
        if not text:
            raise self._error(line, f"{label} is empty; fill the gap, or remove the row or column")
        if not _is_number(text) or not abs(value := float(text.replace(",", "."))) < 1e30:
            raise self._error(line, f"{label} is {quoted(cell)}, which is not a finite number")
        for mark, other in (".,", ",."):
            if mark in text:
                self._marks.setdefault(mark, line)
            if mark in text and other in self._marks:
                raise self._error(
                    line,
                    f"{label} is {quoted(cell)}, but line {self._marks[other]} has {other!r}"
                    " for decimals; use one decimal mark, and none for thousands",
                )
        return value

    def _check_end(self, tail: list[str], line: int) -> None:
        rows, last = [split_row(row, self._header.delimiter) for row in tail], self._width - 1
        if any(cell.lower() in _TOTALS for cell in rows[-1]):
            raise self._error(line, "this is a row of totals, not a point; remove it")
        if tail[-1].endswith("\n") or last not in self._used or len(tail) < 6:
            return
        # A file cut inside its last number still has every column, but too few digits.
        *before, digits = (len(re.sub(r"^[-+]?[0-9]*[.,]?", "", row[last])) for row in rows)
        if len(set(before)) == 1 and before[0] >= 3 and digits < before[0]:
            raise self._error(
                line,
                f"the file ends in {quoted(rows[-1][last])}, with fewer digits than the rows above;"
                " is it cut off? If it is whole, end the line",
            )
