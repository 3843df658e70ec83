"""Typed access to the variables at one level of a file, with errors that give the variable's full name."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base import checks
from .._base.checks import Array
from .._base.errors import ModelError
from .variables import (
    ARRAY,
    MAX_SIDE,
    NOT_FINITE,
    STRUCT,
    TEXT,
    Variable,
    Variables,
    check_depth,
    check_shape,
    decoding,
)


class Fields:
    """The top level of a file, or the struct at `path`."""

    def __init__(self, variables: Variables, path: tuple[str, ...] = ()) -> None:
        check_depth(len(path))
        self.variables = variables
        self.path = path

    def has(self, *names: str) -> bool:
        return all(name in self.variables for name in names)

    def holds(self, name: str, what: str) -> bool:
        return self.has(name) and self.variables[name].what == what

    def full(self, name: str) -> str:
        return ".".join((*self.path, name))

    def matrix(self, name: str) -> Array:
        return checks.real_array(self.full(name), self._read(name, ARRAY, longest=MAX_SIDE))

    def vector(self, name: str) -> Array:
        """Return a row or a column, whose entries need not be finite."""
        value = self._read(name, ARRAY)
        if value.dtype.kind not in "biuf" or (value.size and value.size != max(value.shape, default=1)):
            raise ModelError(
                f"{self.full(name)} must be a real vector, but is {value.shape} of {value.dtype}."
            )
        return checks.read_only(np.array(value, dtype=np.float64).ravel())

    def number(self, name: str) -> float:
        """Return one number, which need not be finite."""
        if self._spells_not_finite(name):
            return float(self.text(name))
        value = np.asarray(self._read(name, ARRAY))
        if value.size != 1 or value.dtype.kind not in "biuf":
            raise ModelError(
                f"{self.full(name)} must be one real number, but is {value.shape} of {value.dtype}."
            )
        return float(value.item())

    def integer(self, name: str) -> int:
        value = self.number(name)
        if not value.is_integer():
            raise ModelError(f"{self.full(name)} must be an integer, but is {value:g}.")
        return int(value)

    def array(self, name: str) -> NDArray[Any]:
        """Return real or complex numbers, in any shape. They need not be finite."""
        if self._spells_not_finite(name):
            return np.array(float(self.text(name)))
        value = self._read(name, ARRAY, longest=None)
        if not isinstance(value, np.ndarray) or value.dtype.kind not in "biufc":
            raise ModelError(f"{self.full(name)} must be a dense array of numbers.")
        return value

    def _spells_not_finite(self, name: str) -> bool:
        return self.holds(name, TEXT) and self.text(name) in NOT_FINITE

    def text(self, name: str) -> str:
        return str(self._read(name, TEXT))

    def struct(self, name: str) -> "Fields":
        return Fields(self._read(name, STRUCT), (*self.path, name))

    def structs(self) -> list["Fields"]:
        return [self.struct(name) for name in self.variables if self.holds(name, STRUCT)]

    def only(self, names: Sequence[str]) -> "Fields":
        """Hide all but the given variables. A dot reaches into a struct."""
        inner: dict[str, list[str]] = {}
        for name in names:
            head, _, rest = name.partition(".")
            inner.setdefault(head, []).append(rest)
        kept = {}
        for name, rests in inner.items():
            kept[name] = self._find(name)
            if all(rests):
                kept[name] = Variable(STRUCT, self.struct(name).only(rests).variables.copy)
        return Fields(kept, self.path)

    def listing(self) -> str:
        """Return the first names, for a message."""
        names = [self.full(name)[:60] for name in list(self.variables)[:21]]
        return ", ".join(names[:20] + ["…"] * (len(names) > 20)) or "no variables"

    def _find(self, name: str) -> Variable:
        if not self.has(name):
            raise ModelError(f"{self.full(name)} is missing. Found {self.listing()}.")
        return self.variables[name]

    def _read(self, name: str, what: str, longest: int | None = MAX_SIDE**2) -> Any:
        variable = self._find(name)
        if variable.what != what:
            raise ModelError(f"{self.full(name)} must be {what}, but is {variable.what}.")
        try:
            with decoding():
                if longest:
                    check_shape(variable.shape, longest)
                value = variable.read()
                if what == ARRAY and longest:
                    check_shape(value.shape, longest)
        except ModelError as error:
            raise ModelError(f"{self.full(name)} cannot be read. {error}") from error
        return value
