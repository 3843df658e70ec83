"""Octave's default text format: for each variable, lines of "# key: value", then numbers."""

import math
import re
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._base.checks import EPSILON, Array
from .._base.errors import ModelError
from .text import pieces, string
from .variables import ARRAY, STRUCT, TEXT, Budget, Variable, Variables, add, check_depth

NAME = re.compile(rb"^[ \t]*[#%] *name: *(.*)$", re.MULTILINE)
_KEY = re.compile(rb"^[ \t]*[#%] *(\w+): *(.*)$", re.MULTILINE)
_HEADER = re.compile(rb"(?:\s*[#%].*){0,64}\s*")
_COMMENT = re.compile(rb"^[ \t]*[#%].*$", re.MULTILINE)
_STRING_ROW = re.compile(rb"\s*[#%] *length: *(\d{1,18})[ \t]*\n")
_STRING_START = re.compile(rb"^[ \t]*[#%] *(?:elements: *(\d{1,18})|ndims:.*\n(.*)\n)", re.MULTILINE)
_BETWEEN = re.compile(rb"[ \t]*\n\s*(?:[#%] *name:|\Z)")
_NUMERIC = re.compile(r"scalar|matrix|range|bool")
_BRACKETS = bytes.maketrans(b"(,)", b"   ")
_HEADER_BYTES = 1024
_MAX_STRING_ROWS = 1_000_000


class _Record(NamedTuple):
    """A variable's own lines. The members of a struct, a cell or an object follow as further records."""

    name: str
    keys: dict[str, str]
    text: bytes
    start: int
    end: int

    @property
    def type(self) -> str:
        return self.keys.get("type", "").removeprefix("global ")


def read(text: bytes, budget: Budget) -> Variables:
    """Return the variables of a file."""
    reader = _Reader(text, budget)
    variables: Variables = {}
    while not reader.finished:
        add(variables, *reader.variable(0))
    return variables


class _Reader:
    """Nothing marks where a struct ends, so the records within each of its members must be counted."""

    def __init__(self, text: bytes, budget: Budget) -> None:
        self._text, self._budget = text, budget
        self._next = NAME.search(text)
        self._string_rows = 0

    @property
    def finished(self) -> bool:
        return self._next is None

    def variable(self, depth: int) -> tuple[str, Variable]:
        """Return the next variable and its name, and step over its members."""
        # Cells and objects take several records a level, and are read even if they are not needed.
        check_depth(depth // 4)
        record = self._record()
        kind = record.type
        if kind.endswith("string"):
            return record.name, self._string(record, depth)
        if kind == "lazy_index":  # A result of find, whose values are a record of their own.
            return record.name, self.variable(depth + 1)[1]
        if kind == "cell":
            count = math.prod(_shape(record)[0])
        elif kind in ("scalar struct", "struct", "class", "function handle"):
            count = int(record.keys.get("length", 0))
        elif _NUMERIC.search(kind):
            return record.name, Variable(ARRAY, partial(_array, record, self._budget))
        else:
            self._check_end(record, depth, f"has the unknown type {kind[:60]!r}")
            return record.name, Variable(f"of type {kind!r}")
        members: Variables = {}
        for _ in range(count):
            add(members, *self.variable(depth + 1))
        if kind == "scalar struct":
            return record.name, Variable(STRUCT, lambda: members)
        if kind == "class":
            return record.name, Variable(f"an object of class {record.keys.get('classname')}")
        return record.name, Variable(f"a {kind}" if kind == "function handle" else f"a {kind} array")

    def _record(self) -> _Record:
        if self._next is None:
            raise ValueError("a struct or a cell ends early")
        self._budget.variables()
        name, start = string(self._next[1]).strip(), self._next.end()
        self._next = NAME.search(self._text, start)
        end = self._next.start() if self._next else len(self._text)
        # The first value of a key counts: a string's own lines may look like keys.
        header = reversed(_KEY.findall(self._text, start, min(end, start + _HEADER_BYTES)))
        return _Record(name, {string(k): string(v).strip() for k, v in header}, self._text, start, end)

    def _string(self, record: _Record, depth: int) -> Variable:
        """Step over a character array by its declared lengths, since its lines may look like variables."""
        header = _STRING_START.search(self._text, record.start, min(record.end, record.start + _HEADER_BYTES))
        if header is None:
            return Variable(TEXT, lambda: "")
        start = end = header.end()
        if header[1] is None:
            end += math.prod(abs(int(size)) for size in header[2].split())
        rows = int(header[1] or 0)
        self._string_rows += rows
        if self._string_rows > _MAX_STRING_ROWS:
            raise ModelError(
                f"Strings have more than {_MAX_STRING_ROWS} rows. Save only the model's matrices."
            )
        for _ in range(rows):
            row = _STRING_ROW.match(self._text, end)
            if row is None:
                break
            start, end = row.end(), row.end() + int(row[1])
        # An editor may have changed a string's length, with its line ends or its code page. The declared
        # length is believed only if a variable starts where it ends.
        if _BETWEEN.match(self._text, end):
            self._next = NAME.search(self._text, end)
        else:
            self._check_end(record, depth, "is a string that does not have its declared length")
        return Variable(TEXT, lambda: string(self._text[start:end]) if rows == 1 else "")

    def _check_end(self, record: _Record, depth: int, doubt: str) -> None:
        """Refuse a member of a struct or a cell unless it ends as Octave ends a variable, with a blank line."""
        tail = self._text[max(record.start, record.end - _HEADER_BYTES) : record.end]
        if depth and not self.finished and not tail.translate(None, b" \t").endswith(b"\n\n"):
            raise ModelError(
                f"{record.name[:60]} {doubt}, so it is unclear whether the lines after it are part of it. "
                "Save the file again with -v7."
            )


def _shape(record: _Record) -> tuple[list[int], int]:
    """Return the declared shape, and where the entries start."""
    keys, header = record.keys, _HEADER.match(record.text, record.start, record.end)
    start = header.end() if header else record.start
    if "ndims" in keys:
        sizes = record.text[start : min(record.end, start + _HEADER_BYTES)].partition(b"\n")[0]
        return [int(size) for size in sizes.split(maxsplit=64)], start + len(sizes)
    if "rows" in keys or "size" in keys:
        return [int(keys.get(side) or keys["size"]) for side in ("rows", "columns")], start
    return [1, 1], start


def _numbers(record: _Record, start: int, most: int) -> Array:
    """Return a record's entries, of which there may be `most`."""
    parts, count = [], 0
    has_comments = any(record.text.find(mark, start, record.end) >= 0 for mark in b"#%")
    for piece in pieces(record.text, start, record.end, b"\n" if has_comments else b"\n "):
        piece = _COMMENT.sub(b"", piece) if has_comments else piece
        piece = piece.translate(_BRACKETS) if "complex" in record.type else piece
        parts.append(np.fromiter(map(float, piece.replace(b"NA", b"nan").split()), float))
        count += len(parts[-1])
        if count > most:
            raise ValueError("the entries do not match the shape")
    return np.concatenate(parts)


def _array(record: _Record, budget: Budget) -> Any:
    tail = record.text[max(record.start, record.end - _HEADER_BYTES) : record.end]
    if not tail.rstrip(b" \t").endswith(b"\n"):
        raise ModelError(
            "Its last line has no line end, so the file may be truncated. If it is whole, add one."
        )
    kind = record.type
    shape, start = _shape(record)
    budget.array(shape)
    dtype, width = (complex, 2) if "complex" in kind else (float, 1)
    if "range" in kind:
        base, limit, step, *backwards = _numbers(record, start, 4).tolist()
        if any(backwards):
            raise ModelError("It is a range that is marked as reversed. Save the file again with -v7.")
        return _range(budget, base, limit, step)
    if "sparse" in kind:
        count = int(record.keys["nnz"])
        budget.spend(8 * count * (2 + width))
        entries = _numbers(record, start, count * (2 + width)).reshape(count, 2 + width)
        return _scattered(entries[:, 2:].ravel().view(dtype), entries[:, 0] - 1, entries[:, 1] - 1, shape)
    numbers = _numbers(record, start, width * math.prod(shape))
    if "diagonal" in kind:
        return _scattered(numbers.view(dtype), np.arange(min(shape)), np.arange(min(shape)), shape)
    if "permutation" in kind:
        matrix = _scattered(np.ones(shape[0]), numbers - 1, np.arange(shape[0]), shape)
        return matrix.T if record.keys.get("orient") == "r" else matrix
    return numbers.view(dtype).reshape(shape, order="F" if "ndims" in record.keys else "C")


def _range(budget: Budget, base: float, limit: float, step: float) -> Array:
    """Return the row base:step:limit as Octave does, which lets round-off pass the limit by three units."""
    if step == 0:  # Octave stores a constant row so, with its length as the limit.
        budget.array((1, int(limit)))
        return np.full((1, int(limit)), base)
    if (limit - base) / step < 0:
        return np.zeros((1, 0))

    def reaches(count: int) -> bool:
        last = base + (count - 1) * step
        return abs(last - limit) < 3 * EPSILON * max(abs(last), abs(limit))

    estimate = math.floor((limit - base + step) / step * (1 + 3 * EPSILON))
    size = next((count for count in (estimate, estimate - 1, estimate + 1) if reaches(count)), estimate)
    budget.array((1, size))
    row = base + step * np.arange(size)[None]
    # A range of integers stays one. Any other is held to its limit.
    whole = base.is_integer() and step.is_integer()
    return row if whole else np.clip(row, min(base, limit), max(base, limit))


def _scattered(
    values: NDArray[Any], rows: NDArray[Any], columns: NDArray[Any], shape: list[int]
) -> NDArray[Any]:
    inside = all(
        np.all((index >= 0) & (index < size)) for index, size in zip((rows, columns), shape, strict=True)
    )
    if not (inside and len(rows) == len(columns) == len(values)):
        raise ValueError("the entries do not match the shape")
    matrix = np.zeros(shape, values.dtype)
    matrix[rows.astype(int), columns.astype(int)] = values
    return matrix
