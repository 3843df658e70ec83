"""MATLAB's binary files up to version 7.

SciPy writes them and reads version 4. Later versions are read here, because `scipy.io.loadmat` trusts the
sizes and type codes in a file: a damaged one can exhaust memory or crash the interpreter.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .variables import ARRAY, STRUCT, TEXT, Budget, Variable, Variables, add, dense

_Element = tuple[int, memoryview]

# The codes of data types, of array classes and of flags.
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED, _UTF8, _UTF16, _UTF32 = range(14, 19)
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_LOGICAL, _COMPLEX = 0x200, 0x800
# Enough of a compressed variable to hold its name, shape and class.
_HEAD_BYTES = 2048
# Measuring takes some microseconds for each array in a cell or a struct, so after this many the declared
# lengths are trusted.
_MAX_MEASURED = 200_000


def write(tree: dict[str, Any]) -> bytes:
    """Return an uncompressed file that MATLAB 5 and later, and Octave, can load."""
    import scipy.io

    stream = io.BytesIO()
    scipy.io.savemat(stream, tree)
    return stream.getvalue()


def read(data: bytes, budget: Budget) -> Variables:
    """Return the variables of a file of version 5, 6 or 7."""
    return _Reader("<" if data[126:128] == b"IM" else ">", budget).top(memoryview(data)[128:])


def is_version_4(data: bytes) -> bool:
    """Return whether the data start as version 4 does: a type code, two sizes, a flag, a name's length."""
    headers = (struct.unpack_from(order + "5I", data) for order in "<>" if len(data) >= 20)
    return any(code < 1100 and flag < 2 and 0 < length < 256 for code, _, _, flag, length in headers)


def read_version_4(data: bytes, budget: Budget) -> Variables:
    """Return the variables of a file of version 4, which has neither compression nor structs."""
    import scipy.io

    with warnings.catch_warnings():
        # SciPy reports damage by these. Its other warnings, such as deprecations, say nothing of the file.
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)
        try:
            arrays = scipy.io.loadmat(io.BytesIO(data))
        except (scipy.io.matlab.MatReadError, Warning) as error:
            raise ValueError(error) from error
    budget.variables(len(arrays))

    def checked(array: Any) -> Any:
        budget.array(array.shape)
        return array

    return {name: Variable(ARRAY, partial(checked, array)) for name, array in arrays.items()}


class _Reader:
    """A file is a sequence of elements, each a type code and bytes. An array is such a sequence in turn."""

    def __init__(self, order: str, budget: Budget) -> None:
        self._order = order
        self._budget = budget
        self._measured = 0

    def top(self, data: memoryview) -> Variables:
        variables: Variables = {}
        for code, content in self._elements(data):
            self._budget.variables()
            if code == _COMPRESSED:
                head = memoryview(zlib.decompressobj().decompress(content, _HEAD_BYTES))
                name, variable = self._variable(head[8:], partial(self._inflated, content, head))
            elif code == _MATRIX:
                name, variable = self._variable(content, content.toreadonly)
            else:
                raise ValueError(f"an element has the unknown type {code}")
            # The variable without a name holds the insides of objects.
            if name:
                add(variables, name, variable)
        return variables

    def _elements(self, data: memoryview) -> Iterator[_Element]:
        position = 0
        while position < len(data):
            code, start, end, following = self._tag(data, position)
            if code == _MATRIX and (measured := self._measure(data, position)):
                end = following = measured
            if end > min(len(data), following):
                raise ValueError("a variable ends early")
            yield code, data[start:end]
            position = following

    def _tag(self, data: memoryview, position: int) -> tuple[int, int, int, int]:
        """Return an element's type, the declared start and end of its bytes, and the start of the next."""
        code, size = struct.unpack_from(self._order + "II", data, position)
        if code >> 16:  # Up to four bytes share their eight with the tag.
            return code & 0xFFFF, position + 4, position + 4 + (code >> 16), position + 8
        end = position + 8 + size
        return code, position + 8, end, end + (0 if code == _COMPRESSED else -size % 8)

    def _measure(self, data: memoryview, position: int) -> int | None:
        """Return where the array at `position` ends by its parts, or None if they do not tell.

        Octave declares too great a length for a character array of three or four bytes, and for an object
        whose class has so short a name, such as ss. So it does for every cell or struct around them.
        """
        declared_end, remaining = self._tag(data, position)[2], 1
        try:
            while remaining and self._measured < _MAX_MEASURED:
                self._measured += 1
                position, members = self._step(data, position)
                remaining += members - 1
        except (ValueError, IndexError, struct.error):
            return None  # The damage is reported if the array is needed.
        return position if not remaining and position <= min(declared_end, len(data)) else None

    def _step(self, data: memoryview, position: int) -> tuple[int, int]:
        """Step over an array's own parts. Return where they end, and how many member arrays follow."""

        def part() -> _Element:
            nonlocal position
            code, start, end, position = self._tag(data, position)
            if code == _MATRIX or end > len(data):
                raise ValueError("a part is missing")
            return code, data[start:end]

        code, position, end, following = self._tag(data, position)
        if code != _MATRIX:
            raise ValueError("a member is missing")
        if position == end:
            return following, 0
        flags = self._integers(part())[0]
        kind = flags & 0xFF
        if kind >= _FUNCTION:
            return following, 0
        count, _ = math.prod(self._integers(part())), part()
        if count < 0:
            raise ValueError("an array has a negative size")
        if kind == _CELL:
            return position, count
        if kind in (_STRUCT, _OBJECT):
            if kind == _OBJECT:
                part()
            width = max(self._integers(part())[0], 1)
            count *= len(part()[1]) // width
            return position, count
        sparse = _is_sparse(flags, part()[0])
        for _ in range(2 * sparse + bool(flags & _COMPLEX)):
            part()
        return position, 0

    def _inflated(self, content: memoryview, head: memoryview) -> memoryview:
        size = 8 + struct.unpack_from(self._order + "II", head)[1]
        self._budget.spend(size)
        inflater = zlib.decompressobj()
        data = inflater.decompress(content, size + 8)
        if not inflater.eof:
            raise ValueError("a compressed variable does not have its declared length")
        return memoryview(data)[8:size]

    def _variable(self, head: memoryview, whole: Callable[[], memoryview]) -> tuple[str, Variable]:
        if not head:
            return "", Variable(ARRAY, lambda: np.zeros((0, 0)))
        elements = self._elements(head)
        flags = self._integers(_take(elements))[0]
        kind = flags & 0xFF
        if kind == _OPAQUE:
            name, _, class_name = (_name(_take(elements)[1]) for _ in range(3))
            return name, Variable(f"an object of class {class_name}")
        shape = self._integers(_take(elements))
        name = _name(_take(elements)[1])
        if kind == _OBJECT:
            return name, Variable(f"an object of class {_name(_take(elements)[1])}")
        if kind == _STRUCT and set(shape) != {1}:
            return name, Variable("a struct array")
        if not _STRUCT <= kind < _FUNCTION:
            return name, Variable("a cell array" if kind == _CELL else "a function")

        def read() -> Any:
            if kind not in (_STRUCT, _CHAR):
                self._budget.block(shape)
            body = self._elements(whole())
            for _ in range(3):
                _take(body)
            if kind == _STRUCT:
                return self._struct(body)
            first = _take(body)
            if kind == _CHAR:
                return self._text(*first)
            if _is_sparse(flags, first[0]):
                return self._sparse(first, body, shape, flags)
            return self._values(first, body, flags).reshape(shape, order="F")

        if kind in (_STRUCT, _CHAR):
            return name, Variable(STRUCT if kind == _STRUCT else TEXT, read)
        return name, Variable(ARRAY, read, shape)

    def _numbers(self, element: _Element) -> NDArray[Any]:
        if element[0] not in _NUMBERS:
            raise ValueError(f"numbers have the unknown type {element[0]}")
        return np.frombuffer(element[1], self._order + _NUMBERS[element[0]])

    def _integers(self, element: _Element) -> list[int]:
        """Return flags or sizes."""
        numbers = self._numbers(element)[:64]
        if numbers.dtype.kind == "f":
            raise ValueError("a size is not an integer")
        return numbers.tolist()

    def _values(self, real: _Element, body: Iterator[_Element], flags: int) -> NDArray[Any]:
        values = self._numbers(real)
        if flags & _COMPLEX:
            values = values.astype(complex)
            values.imag = self._numbers(_take(body))
        return values

    def _sparse(
        self, first: _Element, body: Iterator[_Element], shape: list[int], flags: int
    ) -> NDArray[Any]:
        rows, starts = self._numbers(first), self._numbers(_take(body))
        # MATLAB mislabels the bytes of a logical sparse matrix. All of its stored entries are true.
        values = np.ones(len(rows), bool) if flags & _LOGICAL else self._values(_take(body), body, flags)
        return dense(values, rows, starts, shape)

    def _text(self, code: int, content: memoryview) -> str:
        end = "le" if self._order == "<" else "be"
        encodings = {4: f"utf-16-{end}", _UTF8: "utf-8", _UTF16: f"utf-16-{end}", _UTF32: f"utf-32-{end}"}
        return bytes(content).decode(encodings.get(code, "latin-1"), errors="replace")

    def _struct(self, body: Iterator[_Element]) -> Variables:
        width, names = self._integers(_take(body))[0], _take(body)[1]
        variables: Variables = {}
        for start in range(0, len(names), max(width, 1)):
            self._budget.variables()
            content = _take(body)[1]
            add(
                variables, _name(names[start : start + width]), self._variable(content, content.toreadonly)[1]
            )
        return variables


def _is_sparse(flags: int, first_code: int) -> bool:
    # Octave labels a logical sparse matrix as dense. Its row indices, where bytes should be, give it away.
    return flags & 0xFF == _SPARSE or bool(flags & _LOGICAL and _NUMBERS.get(first_code) == "i4")


def _take(elements: Iterator[_Element]) -> _Element:
    for element in elements:
        return element
    raise ValueError("a variable ends early")


def _name(content: memoryview) -> str:
    return bytes(content[:256]).partition(b"\0")[0].decode("latin-1")
