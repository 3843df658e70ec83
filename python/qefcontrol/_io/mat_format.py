"""MATLAB's binary files up to version 7.

SciPy writes them and reads version 4. Later versions are read here, because `scipy.io.loadmat` trusts the
sizes and type codes in a file: a damaged one can exhaust memory or crash the interpreter.
"""

import io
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
        warnings.simplefilter("error")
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
            code, size = struct.unpack_from(self._order + "II", data, position)
            if code >> 16:  # Up to four bytes share their eight with the tag.
                code, size, start, following = code & 0xFFFF, code >> 16, position + 4, position + 8
            else:
                start = position + 8
                following = start + size + (0 if code == _COMPRESSED else -size % 8)
            if start + size > min(len(data), following):
                raise ValueError("a variable ends early")
            yield code, data[start : start + size]
            position = following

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
        flags = int(self._numbers(_take(elements))[0])
        kind = flags & 0xFF
        if kind == _OPAQUE:
            name, _, class_name = (_name(_take(elements)[1]) for _ in range(3))
            return name, Variable(f"an object of class {class_name}")
        shape = self._numbers(_take(elements))[:64].astype(int).tolist()
        name = _name(_take(elements)[1])
        if kind == _OBJECT:
            return name, Variable(f"an object of class {_name(_take(elements)[1])}")
        if kind == _STRUCT and set(shape) != {1}:
            return name, Variable("a struct array")
        if not _STRUCT <= kind < _FUNCTION:
            return name, Variable("a cell array" if kind == _CELL else "a function")

        def read() -> Any:
            if kind not in (_STRUCT, _CHAR):
                self._budget.array(shape)
            body = self._elements(whole())
            for _ in range(3):
                _take(body)
            if kind == _STRUCT:
                return self._struct(body)
            if kind == _CHAR:
                return self._text(*_take(body))
            if kind == _SPARSE:
                return self._sparse(body, shape, flags)
            return self._values(body, flags).reshape(shape, order="F")

        return name, Variable({_STRUCT: STRUCT, _CHAR: TEXT}.get(kind, ARRAY), read)

    def _numbers(self, element: _Element) -> NDArray[Any]:
        if element[0] not in _NUMBERS:
            raise ValueError(f"numbers have the unknown type {element[0]}")
        return np.frombuffer(element[1], self._order + _NUMBERS[element[0]])

    def _values(self, body: Iterator[_Element], flags: int) -> NDArray[Any]:
        values = self._numbers(_take(body))
        if flags & _COMPLEX:
            values = values.astype(complex)
            values.imag = self._numbers(_take(body))
        return values

    def _sparse(self, body: Iterator[_Element], shape: list[int], flags: int) -> NDArray[Any]:
        rows, starts = self._numbers(_take(body)), self._numbers(_take(body))
        # MATLAB mislabels the bytes of a logical sparse matrix. All of its stored entries are true.
        return dense(
            np.ones(len(rows), bool) if flags & _LOGICAL else self._values(body, flags), rows, starts, shape
        )

    def _text(self, code: int, content: memoryview) -> str:
        end = "le" if self._order == "<" else "be"
        encodings = {4: f"utf-16-{end}", _UTF8: "utf-8", _UTF16: f"utf-16-{end}", _UTF32: f"utf-32-{end}"}
        return bytes(content).decode(encodings.get(code, "latin-1"), errors="replace")

    def _struct(self, body: Iterator[_Element]) -> Variables:
        width, names = int(self._numbers(_take(body))[0]), _take(body)[1]
        variables: Variables = {}
        for start in range(0, len(names), max(width, 1)):
            self._budget.variables()
            content = _take(body)[1]
            add(
                variables, _name(names[start : start + width]), self._variable(content, content.toreadonly)[1]
            )
        return variables


def _take(elements: Iterator[_Element]) -> _Element:
    for element in elements:
        return element
    raise ValueError("a variable ends early")


def _name(content: memoryview) -> str:
    return bytes(content[:256]).partition(b"\0")[0].decode("latin-1")
