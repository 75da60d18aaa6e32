"""Tables of numbers from delimited text, as planners write them and spreadsheets save them."""

import csv
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TextIO

import numpy as np
from numpy.typing import NDArray

from agile_control.config.text import MEGABYTE, encoding_of, quoted
from agile_control.errors import InputError
from agile_control.reference.formats.columns import POLYNOMIAL_AXES, TRAJECTORY, Column, Vocabulary
from agile_control.reference.piecewise import Array

SIZE_LIMIT = 1000 * MEGABYTE
ROW_LIMIT = 2_000_000
LINE_LIMIT = 100_000  # characters
HEAD_LINES = 200  # the header is looked for among these

_BLOCK = 4 * MEGABYTE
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

    def place(self, row: int | np.integer) -> str:
        """The file and line of a row."""
        return f"{self.source}, {self.row_word} {self.lines[row]}"

    def group(self, names: tuple[str, ...]) -> Array | None:
        """Some columns side by side, if all are present."""
        if all(name in self.columns for name in names):
            return np.stack([self.columns[name] for name in names], axis=1)
        return None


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
    with _open(path) as file:
        return list(islice(iter(lambda: file.readline(LINE_LIMIT), ""), HEAD_LINES))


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
            if (
                delimiter in " \t"
                and only_comments
                and not found
                and numbers == len(cells)
                and _is_tum_row(cells)
            ):
                return Header(_TUM, delimiter, number - 1, assumed=True)
            if vocabulary.is_header(_names(cells, vocabulary)) and "{" not in text:
                found.append(Header(cells, delimiter, number, commented))
                break
        only_comments &= commented or not line.strip(_BLANK)
    return _likeliest(found, 0, vocabulary) if found else None


def _is_tum_row(numbers: list[str]) -> bool:
    """The TUM format has a time, a position and a unit quaternion."""
    if len(numbers) != len(_TUM):
        return False
    return abs(math.hypot(*(float(cell.replace(",", ".")) for cell in numbers[-4:])) - 1) < 0.01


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
    with _open(path) as file:
        for _ in range(header.line):
            file.readline(LINE_LIMIT)
        reader = _Reader(str(path), header, vocabulary)
        for first, lines in _blocks(file, header.line + 1, path):
            reader.add(first, lines)
    return reader.table()


def _open(path: Path) -> TextIO:
    return path.open(encoding=encoding_of(path, SIZE_LIMIT), errors="replace")


def _blocks(file: TextIO, first: int, path: Path) -> Iterator[tuple[int, list[str]]]:
    """Runs of whole lines, each with the number of its first."""
    while text := file.read(_BLOCK):
        lines = (text + file.readline(LINE_LIMIT + 1)).split("\n")
        if max(map(len, lines)) > LINE_LIMIT:
            at = first + max(range(len(lines)), key=lambda index: len(lines[index]))
            raise InputError(f"{path}, line {at}: over the limit of {LINE_LIMIT} characters")
        if first + len(lines) > 2 * ROW_LIMIT:
            raise InputError(f"{path}: over the limit of {ROW_LIMIT} rows")
        yield first, lines
        first += len(lines) - 1


def split_row(line: str, delimiter: str) -> list[str]:
    """The cells of a line."""
    if delimiter == " ":
        return re.sub(r"\s+(?=[\[(])", "", line).split()
    cells = next(
        csv.reader([line.replace("\0", "?")], delimiter=delimiter, skipinitialspace=True), []
    )
    return [cell.strip() for cell in cells]


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _unlabelled_time_unit(first: float, labels: list[str]) -> float:
    """In seconds. EuRoC's files count nanoseconds, and not all of them say so."""
    if any("p_rs_r" in label.lower() for label in labels) and first == round(first):
        return 1e-9
    return next((unit for least, unit in _DATES if first >= least), 1.0)


class _Reader:
    """Parses blocks of lines with NumPy, and cell by cell where that finds anything unusual."""

    def __init__(self, source: str, header: Header, vocabulary: Vocabulary) -> None:
        self._source, self._header, self._vocabulary = source, header, vocabulary
        self._width = _width(header.labels)
        self._used = self._choose([""] * self._width)
        self._values: list[Array] = []
        self._lines: list[NDArray[np.intp]] = []
        self._marks: dict[str, int] = {}  # a line on which each decimal mark was seen
        self._tail: list[str] = []
        self._commented_out: list[int] = []
        self._ends_with_newline = True

    def add(self, first: int, lines: list[str]) -> None:
        kept = [
            index
            for index, line in enumerate(lines)
            if (text := line.lstrip(_BLANK))
            and not (text.startswith(_COMMENT) and self._took_comment(text, first + index))
        ]
        if kept and not self._values and self._took_units(lines[kept[0]]):
            del kept[0]
        if not kept:
            return
        rows, numbers = [lines[index] for index in kept], first + np.array(kept)
        values = self._parse_quickly(rows, first)
        if values is None:
            values = np.array(list(map(self._parse_row, rows, numbers.tolist())))
        self._values.append(values.T.copy())
        self._lines.append(numbers)
        self._tail = (self._tail + rows[-6:])[-6:]
        self._ends_with_newline = kept[-1] != len(lines) - 1
        if sum(map(len, self._lines)) > ROW_LIMIT:
            raise InputError(f"{self._source}: over the limit of {ROW_LIMIT} rows")

    def table(self) -> Table:
        if not self._values:
            raise InputError(f"{self._source}, line {self._header.line}: no rows follow the header")
        lines = np.concatenate(self._lines)
        self._check_last_cell(int(lines[-1]))
        if any(
            cell.lower() in _TOTALS for cell in split_row(self._tail[-1], self._header.delimiter)
        ):
            raise self._error(int(lines[-1]), "this is a row of totals, not a point; remove it")
        columns = {
            column.name: np.concatenate([block[at] for block in self._values]) * column.scale
            for at, column in enumerate(self._used.values())
        }
        labels = self._header.labels
        if any(column.name == "t" and not column.unit for column in self._used.values()):
            columns["t"] *= _unlabelled_time_unit(columns["t"][0], labels)
        ignored = tuple(label for at, label in enumerate(labels) if label and at not in self._used)
        unit = next((c.unit for c in self._used.values() if c.name == "heading"), "")
        return Table(
            self._source, columns, lines, ignored, tuple(self._commented_out), heading_unit=unit
        )

    def _error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self._source}, line {line}: {cause}")

    def _choose(self, units: list[str]) -> dict[int, Column]:
        """The column to read for each quantity, by its index."""
        labels, line = self._header.labels, self._header.line
        best: dict[str, tuple[int, Column]] = {}
        for index, column in enumerate(map(self._vocabulary.recognise, labels, units)):
            if column is None:
                continue
            if math.isnan(column.scale):
                raise self._error(
                    line, f"the unit {quoted(column.unit)} of {column.name} is not known; use SI"
                )
            other, rival = best.setdefault(column.name, (index, column))
            if other != index and rival.rank == column.rank:
                raise self._error(
                    line, f"columns {other + 1} and {index + 1} are both {column.name}"
                )
            if column.rank < rival.rank:
                best[column.name] = index, column
        return dict(sorted(best.values(), key=lambda entry: entry[0]))

    def _took_comment(self, text: str, line: int) -> bool:
        """Whether this is a comment. A row that starts with a label such as #2 also looks so."""
        if _ERROR_CELL.match(text):
            return False
        if len(self._commented_out) < 3:
            cells = split_row(text.lstrip("#%/"), self._header.delimiter)
            if sum(map(_is_number, cells)) >= 3:
                self._commented_out.append(line)
        return True

    def _took_units(self, line: str) -> bool:
        """Use a row of units under the header, if this is one."""
        cells = split_row(line, self._header.delimiter)
        labels = self._header.labels
        recognise = self._vocabulary.recognise
        meanings = [recognise(labels[at], cells[at]) for at in self._used if at < len(cells)]
        known = [column for column in meanings if column and not math.isnan(column.scale)]
        if len(known) < len(self._used) or any(map(_is_number, cells)):
            return False
        self._used = self._choose(cells)
        return True

    def _parse_quickly(self, rows: list[str], first: int) -> Array | None:
        delimiter = self._header.delimiter
        if delimiter == " ":
            widths = {len(row.split()) for row in rows}
        else:
            widths = {row.count(delimiter) + 1 for row in rows}
            spare = max(widths) - self._width
            if spare > 0 and all(row.endswith(delimiter * spare) for row in rows):
                widths = {width - spare for width in widths}
        if widths != {self._width}:
            return None
        marks = {mark for mark in ".," if mark != delimiter and any(mark in row for row in rows)}
        if len(marks | self._marks.keys()) > 1:
            return None
        if "," in marks:
            rows = [row.replace(",", ".") for row in rows]
        optional = [column.name in self._vocabulary.may_be_empty for column in self._used.values()]
        if any(optional) and delimiter != " ":
            empty = re.compile(f"(?<=[{delimiter}]) *(?=[{delimiter}]|$)")
            rows = [empty.sub("nan", row) for row in rows]
        try:
            values: Array = np.loadtxt(
                rows,
                delimiter=delimiter.strip(" ") or None,
                usecols=list(self._used),
                comments=None,
                quotechar='"',
                ndmin=2,
            )
        except ValueError:
            return None
        sound = (np.abs(values) < 1e30) | (np.isnan(values) & optional)
        if len(values) != len(rows) or not sound.all():
            return None
        self._marks = dict.fromkeys(marks, first) | self._marks
        return values

    def _parse_row(self, row: str, line: int) -> list[float]:
        cells = split_row(row.rstrip("\x1a"), self._header.delimiter)
        if len(cells) < self._width:
            raise self._error(
                line, f"{len(cells)} values under a header of {self._width}; is the row cut off?"
            )
        if any(cells[self._width :]):
            hint = "; decimal commas need ; between values" if self._header.delimiter == "," else ""
            raise self._error(line, f"{len(cells)} values under a header of {self._width}{hint}")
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
                if other in self._marks:
                    raise self._error(
                        line,
                        f"{label} is {quoted(cell)}, but line {self._marks[other]} has {other!r}"
                        " for decimals; use one decimal mark, and none for thousands",
                    )
        return value

    def _check_last_cell(self, line: int) -> None:
        """A file cut inside its last number still has every column, but too few digits."""
        if self._ends_with_newline or self._width - 1 not in self._used or len(self._tail) < 6:
            return
        cells = [split_row(row, self._header.delimiter)[self._width - 1] for row in self._tail]
        *before, last = (len(re.sub(r"^[-+]?[0-9]*[.,]?", "", cell)) for cell in cells)
        if len(set(before)) == 1 and before[0] >= 3 and last < before[0]:
            raise self._error(
                line,
                f"the file ends in {quoted(cells[-1])}, with fewer digits than the rows above; is"
                " it cut off? If it is whole, end the line",
            )
