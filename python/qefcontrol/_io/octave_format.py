"""Octave's default text format: for each variable, lines of "# key: value", then numbers."""

import math
import re
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._errors import ModelError
from .variables import ARRAY, STRUCT, TEXT, Budget, Variable, Variables, add, check_depth

NAME = re.compile(r"^[ \t]*[#%] *name: *(.*)$", re.MULTILINE)
_KEY = re.compile(r"^[ \t]*[#%] *(\w+): *(.*)$", re.MULTILINE)
_COMMENT = re.compile(r"^[ \t]*[#%].*$", re.MULTILINE)
_STRING_ROW = re.compile(r"^[ \t]*[#%] *length: *(\d+)[ \t]*\n", re.MULTILINE)
_NUMERIC = re.compile(r"scalar|matrix|range|bool")
_HEADER_CHARACTERS = 1024


class _Record(NamedTuple):
    """A variable's own lines. The members of a struct, a cell or an object follow as further records."""

    name: str
    keys: dict[str, str]
    text: str

    @property
    def type(self) -> str:
        return self.keys.get("type", "").removeprefix("global ")


def read(text: str, budget: Budget) -> Variables:
    """Return the variables of a file."""
    records = _records(text, budget)
    variables: Variables = {}
    for record in records:
        add(variables, record.name, _variable(record, records, budget, 0))
    return variables


def _records(text: str, budget: Budget) -> Iterator[_Record]:
    match = NAME.search(text)
    while match:
        budget.variables()
        start, following = match.end(), NAME.search(text, match.end())
        end = following.start() if following else len(text)
        keys = {
            key: value.strip()
            for key, value in _KEY.findall(text, start, min(end, start + _HEADER_CHARACTERS))
        }
        if keys.get("type", "").endswith("string") and keys.get("elements") == "1":
            # A string may itself hold lines that look like the start of a variable.
            row = _STRING_ROW.search(text, start, end)
            if row:
                size = int(row[1])
                keys["string"] = text[row.end() : row.end() + size].encode()[:size].decode(errors="replace")
                following = NAME.search(text, row.end() + len(keys["string"]))
        yield _Record(match[1].strip(), keys, text[start:end])
        match = following


def _variable(record: _Record, records: Iterator[_Record], budget: Budget, depth: int) -> Variable:
    # Cells and objects take several records a level, and are read even if they are not needed.
    check_depth(depth // 4)
    kind = record.type
    if kind.endswith("string"):
        return Variable(TEXT, lambda: record.keys.get("string", ""))
    if kind == "cell":
        count = math.prod(_shape(record)[0])
    elif kind in ("scalar struct", "struct", "class", "function handle"):
        count = int(record.keys.get("length", 0))
    else:
        numeric = _NUMERIC.search(kind)
        return Variable(ARRAY, partial(_array, record, budget)) if numeric else Variable(f"of type {kind!r}")
    members: Variables = {}
    for _ in range(count):
        member = next(records, None)
        if member is None:
            raise ValueError(f"{record.name} ends early")
        add(members, member.name, _variable(member, records, budget, depth + 1))
    if kind == "scalar struct":
        return Variable(STRUCT, lambda: members)
    if kind == "class":
        return Variable(f"an object of class {record.keys.get('classname')}")
    return Variable(f"a {kind}" if kind == "function handle" else f"a {kind} array")


def _shape(record: _Record) -> tuple[list[int], str]:
    """Return the declared shape, and the text of the entries."""
    keys, body = record.keys, _COMMENT.sub("", record.text)
    if "ndims" in keys:
        sizes, _, body = body.lstrip().partition("\n")
        return [int(size) for size in sizes.split(maxsplit=64)], body
    if "rows" in keys or "size" in keys:
        return [int(keys.get(side) or keys["size"]) for side in ("rows", "columns")], body
    return [1, 1], body


def _array(record: _Record, budget: Budget) -> Any:
    if not record.text.rstrip(" \t").endswith("\n"):
        raise ModelError(
            "Its last line has no line end, so the file may be truncated. If it is whole, add one."
        )
    kind = record.type
    shape, body = _shape(record)
    budget.array(shape)
    is_complex = "complex" in kind
    body = re.sub("[(,)]", " ", body) if is_complex else body
    numbers = np.array(body.replace("NA", "nan").split(), dtype=float)
    dtype = complex if is_complex else float
    if "range" in kind:
        base, limit, step = numbers[:3].tolist()
        size = max(math.floor((limit - base) / step * (1 + 1e-15)) + 1, 0) if step else 0
        budget.array((1, size))
        return base + step * np.arange(size)[None]
    if "sparse" in kind:
        entries = numbers.reshape(int(record.keys["nnz"]), 4 if is_complex else 3)
        return _scattered(entries[:, 2:].ravel().view(dtype), entries[:, 0] - 1, entries[:, 1] - 1, shape)
    if "diagonal" in kind:
        return _scattered(numbers.view(dtype), np.arange(min(shape)), np.arange(min(shape)), shape)
    if "permutation" in kind:
        matrix = _scattered(np.ones(shape[0]), numbers - 1, np.arange(shape[0]), shape)
        return matrix.T if record.keys.get("orient") == "r" else matrix
    return numbers.view(dtype).reshape(shape, order="F" if "ndims" in record.keys else "C")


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
