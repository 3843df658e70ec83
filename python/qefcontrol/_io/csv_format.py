"""A folder of CSV files, one matrix in each, as spreadsheets save them.

CSV does not say how cells are parted or how numbers are spelled. Where a file does not show it either, as
with the lone line 0,5, the model's other files are consulted, and if they cannot tell it is refused.
"""

import contextlib
import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator, Mapping
from functools import cache, cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._base.checks import Array
from .._base.errors import ModelError
from . import csv_cells, text
from .variables import ARRAY, MAX_SIDE, Budget, Variable, Variables, add, check_shape

_SQUARE = ("A", "a", "R", "ccr")
_MATRICES = (*_SQUARE, *"BCDEMNSKbcd")
# As many rows as a spreadsheet has.
_MAX_LINES = 1 << 20
_SAMPLE_ROWS = 64
# The delimiter of a file with one column. No cell holds it.
_NONE = "\x1f"
_BINARY_FACTOR = r"(\btimes|\bx|[×*])\s*2\s*(\^|\*\*)\S+"
_INDEX_NAME = r"(?i)|index|unnamed.*|id|row|nr?\.?|no\.?"

_Row = tuple[int, list[str]]


class _Habits(NamedTuple):
    """What files show beyond doubt: their delimiters, their decimal marks, and whether 1 is written 1,0."""

    delimiters: frozenset[str] = frozenset()
    marks: frozenset[str] = frozenset()
    padded: bool = False


def read(folder: Path, contents: Callable[[Path], bytes], budget: Budget, cautions: list[str]) -> Variables:
    """Return a variable for each CSV file. `contents` returns the text of one, in UTF-8. Reading adds to `cautions`."""
    paths: dict[str, Path] = {}
    # The first file that had each set of labels, and their order there.
    orders: dict[frozenset[str], tuple[str, list[str]]] = {}

    @cache
    def shared_habits() -> _Habits:
        found = []
        for name in paths.keys() & _MATRICES:
            # A file that cannot be read is reported if it is needed.
            with contextlib.suppress(ValueError, OSError, csv.Error):
                found.append(_Sheet(paths[name], contents(paths[name])).habits)
        return _Habits(
            frozenset().union(*(habits.delimiters for habits in found)),
            frozenset().union(*(habits.marks for habits in found)),
            any(habits.padded for habits in found),
        )

    def matrix(path: Path) -> Array:
        shared, data = shared_habits(), contents(path)
        try:
            sheet = _Sheet(path, data)
            found = sheet.matrix(shared, budget)
        except (ModelError, csv.Error) as error:
            raise ModelError(f"{path.name}: {error}{text.code_page_advice(data)}") from None
        for labels in sheet.labels:
            name, order = orders.setdefault(frozenset(labels), (path.name, labels))
            if order != labels and len(order) == len(labels) == len(set(labels)):
                sheet.doubts.append(
                    f"The headings or labels {_listed(labels)} stand as {_listed(order)} in {name}, but they order "
                    "nothing. Sort the cells alike in all files."
                )
        cautions[:] = dict.fromkeys([*cautions, *(f"{path.name}: {doubt}" for doubt in sheet.doubts)])
        return found

    variables: Variables = {}
    for path in sorted(folder.iterdir()):
        if path.suffix.lower() == ".csv" and not path.name.startswith((".", "~")) and path.is_file():
            budget.variables()
            paths[path.stem.strip()] = path
            add(variables, path.stem.strip(), Variable(ARRAY, partial(matrix, path)))
    if not variables:
        raise ModelError(
            "This is a folder without .csv files. Name a file, or save each matrix into the folder as CSV "
            "under its own name: A.csv, B.csv, C.csv."
        )
    return variables


class _Sheet:
    """One file.

    Attributes:
        labels: The rows and columns of text around the matrix, once that is read.
        doubts: What may have been misread.
    """

    def __init__(self, path: Path, data: bytes) -> None:
        self._square = path.stem.strip() in _SQUARE
        # Excel takes the delimiter from such a first line.
        declared = re.match(rb'"?sep=([^\w\n".+-])"?[,;]*\n', data, re.IGNORECASE)
        self._declared = text.string(declared[1]) if declared else ""
        self._data = data
        self.labels = list[list[str]]()
        self.doubts = list[str]()
        if data.count(b"\n") > _MAX_LINES:
            raise ModelError(f"There are more than {_MAX_LINES} lines. Save only the matrix.")

    @cached_property
    def habits(self) -> _Habits:
        delimiter, certain = self._guess
        return self._habits(delimiter) if certain else _Habits()

    def matrix(self, shared: _Habits, budget: Budget) -> Array:
        delimiter = self._delimiter(shared)
        shown = self._habits(delimiter).marks or shared.marks
        marks = shown or {"," if delimiter == ";" else "."}
        settled = shown or {",", ";"} & {delimiter, *shared.delimiters}
        top, left = self._margin(delimiter)
        rows = list[Array]()
        headings = list[list[str]]()
        margins = list[list[str]]()
        for line, cells in self._rows(delimiter):
            if line < top:
                headings += [cells] * (len(headings) < _SAMPLE_ROWS)
                continue
            margins.append(cells[: left + 1])
            cells = cells[left:]
            if cells and all(map(_is_words, cells)):
                raise ModelError(
                    f"Line {line} holds text such as {cells[-1][:40]!r}. Keep units and notes above the matrix."
                )
            if rows and len(cells) != len(rows[0]):
                raise ModelError(
                    f"Line {line} has {len(cells)} entries, but the first row has {len(rows[0])}. Fill in every zero."
                )
            check_shape((len(rows) + 1, len(cells)), MAX_SIDE)
            budget.spend(8 * len(cells) + 64 * left)
            rows.append(_values(line, left + 1, cells, set(marks)))
            if not settled and any(map(csv_cells.doubtful_mark, cells)):
                self.doubts.append(
                    "Nothing shows whether a point, as in 2.000, parts decimals or thousands. It is read as a decimal "
                    "point. Save the cells with one more decimal."
                )
        if not rows or not len(rows[0]):
            return np.zeros((0, 0))
        first = next(cells for line, cells in self._rows(delimiter) if line == top)[left:]
        self._judge(headings, first, [list(column) for column in zip(*margins, strict=True)])
        return np.array(rows)

    def _judge(self, headings: list[list[str]], first: list[str], columns: list[list[str]]) -> None:
        """Note what was skipped but may be data, and the reverse. The last of the columns is the matrix's first."""
        if factor := re.search(_BINARY_FACTOR, " ".join(itertools.chain(*headings))):
            raise ModelError(
                f"The heading says that the cells count {factor[0][:40]!r}, which load does not apply. To keep a "
                "quantised controller, with its period, use save()."
            )
        above = [row[-len(first) :] for row in headings if len(row) >= len(first) and not _is_comment(row)]
        labels = [each for each in above + columns[:-1] if all(each) and not _counts(each)]
        comments = [row for row in headings if len(row) == len(first) and _is_comment(row)]
        self.labels = [list(map(csv_cells.bare_name, each)) for each in labels + comments]
        # The shape of a square matrix shows that nothing is missing, and nothing too much.
        if self._square and len(first) == len(columns[-1]):
            return
        for cells in filter(csv_cells.may_be_values, labels):
            self.doubts.append(
                f"The cells {_listed(cells)} are skipped as headings or labels, but may be data. Save data as "
                "plain numbers, and give labels plain names."
            )
        # An index may start anywhere if its heading shows it. A column with a name of its own is none.
        index = _counts(columns[-1]) and not any(map(any, columns[:-1]))
        if above:
            index = bool(re.fullmatch(_INDEX_NAME, above[-1][0])) and all(map(str.isdigit, columns[-1]))
        for what, cells, doubt in (
            ("row", first, _counts(first) and not above),
            ("column", columns[-1], index),
        ):
            if doubt and len(first) > 1 and (len(columns[-1]) > 1 or above):
                self.doubts.append(
                    f"The first {what}, {_listed(cells)}, is read as data, but may be a heading or an index. Remove "
                    f"it if it is. If not, write its first cell as {cells[0]}e0."
                )

    @cached_property
    def _guess(self) -> tuple[str, bool]:
        """Return the delimiter, and whether the file leaves no doubt of it."""
        if self._declared:
            return self._declared, True
        # A title may hold any sign, but the last line with a digit is a row of the matrix.
        last = max(map(self._data.rfind, b"0123456789"))
        last = last if last >= 0 else len(self._data.rstrip(b' \t\n,;"\x1a'))
        line = self._data[self._data.rfind(b"\n", 0, last) + 1 :][: text.PIECE_BYTES].partition(b"\n")[0]
        bare = re.sub(r'"[^"]*"', "0", text.string(line)).strip(" ")
        bare = bare.replace(",\t", ",")
        delimiter = next((mark for mark in ";\t," if mark in bare), " " if " " in bare else _NONE)
        if delimiter in ";\t":
            return delimiter, True
        lines = [cells[0] for _, cells in self._sample(_NONE, quoting=csv.QUOTE_NONE)]
        lines = list(itertools.dropwhile(csv_cells.is_label, lines))
        if delimiter == _NONE:
            return _NONE, not any("," in line and csv_cells.number(line) is not None for line in lines)
        if any(csv_cells.number(line) is None for line in lines) or not lines:
            return delimiter, True
        # Each line may be one number, such as 0,5 or 1 000, or several.
        if self._square:
            return _NONE if len(lines) == 1 else delimiter, True
        return delimiter, False

    def _delimiter(self, shared: _Habits) -> str:
        delimiter, certain = self._guess
        if certain:
            return delimiter
        split = "," if delimiter == _NONE else delimiter
        # Unless it pads every number, a spreadsheet writes no 1,0 for one.
        padded = split == "," and self._habits(_NONE).padded and not shared.padded
        several = split in shared.delimiters or (split == "," and "." in shared.marks) or padded
        one = "," in shared.marks or bool(shared.delimiters - {split}) or delimiter == _NONE
        # Nor does it start a cell with 0, as in 1,05.
        one = one or any(re.search(rf"\d{split}0\d", cells[0]) for _, cells in self._sample(_NONE))
        if several != one:
            return split if several else _NONE
        line, cells = next(row for row in self._sample(_NONE) if not csv_cells.is_label(row[1][0]))
        raise ModelError(
            f"From line {line} on ({cells[0][:40]!r}), each line may be one number or several, and the other "
            f"files do not settle it. Add the first line 'sep=;' for one, or 'sep={split}' for several."
        )

    def _habits(self, delimiter: str) -> _Habits:
        sample = self._sample(delimiter)
        marked = [
            (csv_cells.decimal_mark(cell), cell) for _, cells in sample for cell in cells[:_SAMPLE_ROWS]
        ]
        return _Habits(
            frozenset({delimiter} - {_NONE}),
            frozenset(mark for mark, _ in marked if mark),
            any(mark == "," and re.search(r",\d*0$", cell) for mark, cell in marked),
        )

    def _margin(self, delimiter: str) -> tuple[int, int]:
        """Return the line where the numbers start, and how many cells stand to their left."""
        sample = self._sample(delimiter)
        if not sample:
            return 0, 0
        headings = list(itertools.takewhile(lambda row: _is_heading(row[1]), sample))
        body = sample[len(headings) :]
        if not body:
            raise ModelError(f"There are no numbers, but text such as {sample[0][1][-1][:40]!r}.")
        # pandas and R count the rows beneath an empty corner, and pandas the columns beside it.
        if len(body) > 1 and not body[0][1][0] and _counts(body[0][1][1:]) and body[1][1][0]:
            return body[1][0], 1
        corner = bool(headings) and not headings[-1][1][0] and len(headings[-1][1]) == len(body[0][1])
        if corner and _counts([cells[0] for _, cells in body]):
            return body[0][0], 1
        left = min(len(list(itertools.takewhile(_is_words, cells))) for _, cells in body)
        # A column that is filled in only here and there is not one of labels.
        whole = (len({bool(cells[column]) for _, cells in body}) == 1 for column in range(left))
        return body[0][0], len(list(itertools.takewhile(bool, whole)))

    def _sample(self, delimiter: str, **dialect: int) -> list[_Row]:
        return list(itertools.islice(self._rows(delimiter, **dialect), _SAMPLE_ROWS))

    def _rows(self, delimiter: str, **dialect: int) -> Iterator[_Row]:
        """Yield the rows that hold something, each with its line and without its empty last cells."""
        options: Mapping[str, object] = {"delimiter": delimiter, "skipinitialspace": True, **dialect}
        reader = csv.reader(self._lines(), **options)  # type: ignore[arg-type]
        for row in reader:
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield reader.line_num, cells

    def _lines(self) -> Iterator[str]:
        stream = io.BytesIO(self._data)
        for number, line in enumerate(iter(partial(stream.readline, text.PIECE_BYTES), b""), 1):
            if len(line) == text.PIECE_BYTES:
                raise ModelError(f"Line {number} is too long for a row of at most {MAX_SIDE} numbers.")
            yield "" if number == 1 and self._declared else text.string(line).strip(" \n\x1a") + "\n"


def _values(line: int, first: int, cells: list[str], marks: set[str]) -> Array:
    if marks == {"."}:
        with contextlib.suppress(ValueError):
            return np.fromiter(map(float, cells), float)
    values = np.empty(len(cells))
    for index, cell in enumerate(cells):
        value, mark = csv_cells.number(cell), csv_cells.doubtful_mark(cell)
        place = f"Line {line}, column {first + index}"
        if value is None:
            raise ModelError(
                f"{place} holds {cell[:40]!r}, but must hold a number. Give the cells a plain number format."
                if cell
                else f"{place} is empty. Fill in every zero."
            )
        if mark and marks != {mark}:
            raise ModelError(
                f"{place} holds {cell!r}, which may mean {value:g} or {1000 * value:g}. Save it without "
                "separators of thousands, or with one more decimal."
            )
        values[index] = value
    return values


def _is_words(cell: str) -> bool:
    return not cell or csv_cells.is_label(cell)


def _is_heading(cells: list[str]) -> bool:
    """Return whether a row is a title, a comment or the names of the columns."""
    return _is_comment(cells) or all(map(_is_words, cells))


def _is_comment(cells: list[str]) -> bool:
    first = cells[0]
    return first.startswith(("#", "%")) and csv_cells.is_label(first) and not first.endswith(("!", "?"))


def _listed(cells: list[str]) -> str:
    return ", ".join([repr(cell[:20]) for cell in cells[:4]] + ["…"] * (len(cells) > 4))


def _counts(cells: list[str]) -> bool:
    return any(cells == [str(start + index) for index in range(len(cells))] for start in (0, 1))
