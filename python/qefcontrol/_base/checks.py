"""Conversion of user input to float64, with errors that name the argument."""

import math
import numbers
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any, TypeVar

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from .display import Tabular
from .errors import ModelError

Array = NDArray[np.float64]
ComplexArray = NDArray[np.complex128]
EPSILON = float(np.finfo(np.float64).eps)

_T = TypeVar("_T")


def real_array(name: str, value: Any, finite: bool = True) -> Array:
    """Return a fresh, C-ordered float64 copy of `value`."""
    if scipy.sparse.issparse(value):
        value = value.toarray()
    if np.ma.is_masked(value):
        raise ModelError(f"{name} has masked entries. Fill them in first.")
    try:
        raw = np.asarray(value)
        if raw.dtype.kind == "O" and all(isinstance(entry, numbers.Number) for entry in raw.flat):
            raw = raw.astype(complex)
    except (TypeError, ValueError, OverflowError) as error:
        raise ModelError(f"{name} is not a rectangular array of numbers: {error}") from None
    if raw.dtype.kind == "c":
        if np.any(raw.imag != 0):
            raise ModelError(f"{name} is complex, but must be real: write the model in quadratures q, p.")
        raw = raw.real
    if raw.dtype.kind not in "biuf":
        raise ModelError(f"{name} must hold real numbers, but is a {type(value).__name__} of {raw.dtype}.")
    array = np.array(raw, dtype=np.float64, order="C")
    if finite and not np.isfinite(array).all():
        index = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0])
        where = f" at index {index}" if index else ""
        raise ModelError(f"{name} must be finite, but holds {array[index]}{where}.")
    return array


def matrix(
    name: str, value: Any, rows: int | None = None, columns: int | None = None, why: str = ""
) -> Array:
    """Return `value` as a read-only matrix of the given size; `why` says where that size comes from.

    A scalar is 1×1. A 1-D array is a row or a column, whichever fits.
    """
    array = real_array(name, value)
    found = array.shape
    if array.size == 0 and found in ((0,), (0, 0)) and not (rows and columns):
        array = array.reshape(rows or 0, columns or 0)
    elif array.ndim < 2:
        fits_row = rows in (None, 1) and columns in (None, array.size)
        array = array.reshape((1, -1) if fits_row else (-1, 1))
    if array.ndim != 2:
        raise ModelError(f"{name} must be a matrix, but has shape {found}.")
    if rows not in (None, array.shape[0]) or columns not in (None, array.shape[1]):
        wanted = ", ".join("any" if size is None else str(size) for size in (rows, columns))
        raise ModelError(f"{name} has shape {found}, but must have shape ({wanted}){why and ': '}{why}.")
    return read_only(array)


def square(name: str, value: Any, order: int | None = None, why: str = "") -> Array:
    """Return `value` as a read-only square matrix."""
    array = matrix(name, value, order, order, why)
    if array.shape[0] != array.shape[1]:
        raise ModelError(f"{name} must be square, but has shape {array.shape}.")
    return array


def symmetric(name: str, array: Array, sign: int = 1) -> Array:
    """Return the symmetric (`sign=-1`: antisymmetric) part of a matrix that has no other part to speak of."""
    size = np.abs(array)
    # Entry (i, j) is judged on the scale of variables i and j, so that mixed units hide nothing.
    root = np.sqrt(np.diagonal(size))
    unit = np.sqrt(size.max(axis=1, initial=0.0))
    allowed = 1e-8 * (size + size.T + np.outer(root, root)) + 1e-11 * np.outer(unit, unit)
    excess = np.abs(array - sign * array.T) - allowed
    if excess.max(initial=0.0) > 0:
        i, j = np.unravel_index(np.argmax(excess), array.shape)
        raise ModelError(
            f"{name} must be {'symmetric' if sign > 0 else 'antisymmetric'}, but "
            f"{name}[{i}, {j}] = {array[i, j]:.10g} and {name}[{j}, {i}] = {array[j, i]:.10g}."
        )
    return read_only((array + sign * array.T) / 2)


def vector(name: str, value: Any) -> Array:
    """Return a scalar, a sequence, a row or a column as a 1-D array."""
    array = real_array(name, value)
    if sum(size != 1 for size in array.shape) > 1:
        raise ModelError(f"{name} must be one-dimensional, but has shape {array.shape}.")
    return array.reshape(-1)


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """Return `value` as a finite float in [low, high]."""
    if not (isinstance(value, float) and math.isfinite(value)):
        array = real_array(name, value)
        if array.size != 1:
            raise ModelError(f"{name} must be one number, but has shape {array.shape}.")
        value = array.item()
    if not low <= value <= high:
        wanted = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise ModelError(f"{name} must be {wanted}, but is {value:.10g}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    """Return `value` as a finite float above zero."""
    result = number(name, value)
    if result <= 0:
        raise ModelError(f"{name} must be positive, but is {result:.10g}.")
    return result


def period(name: str, value: Any) -> float:
    """Return `value` as a sampling period."""
    if isinstance(value, bool | np.bool_):
        raise ModelError(f"{name} is {value}, which gives no sampling period. Give it as a number.")
    return positive(name, value)


def each(name: str, value: Any, size: int, what: str) -> Array:
    """Return one number, or one for each of `size` things, as so many."""
    if len(values := vector(name, value)) not in (1, size):
        raise ModelError(f"{name} must be one number or {size}, one for each {what}, but has {len(values)}.")
    return values * np.ones(size)


def frequencies(value: Any, hertz: bool) -> Array:
    """Return the argument of this name as angular frequencies."""
    return vector("frequencies", value) * (math.tau if flag("hertz", hertz) else 1.0)


def tolerance(name: str, value: Any) -> float:
    """Return `value` as a relative tolerance."""
    result = number(name, value)
    if not 0 < result < 1:
        raise ModelError(f"{name} must lie strictly between 0 and 1, but is {result:.10g}.")
    return result


def executor(value: Any) -> bool:
    """Return whether an executor is given."""
    if value is not None and not isinstance(value, Executor):
        raise ModelError(
            f"executor must be a concurrent.futures.Executor, but is a {type(value).__name__}. "
            "For a Dask client, pass client.get_executor()."
        )
    return value is not None


def count(name: str, value: Any, low: int = 1) -> int:
    """Return `value` as an int that is at least `low`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < low:
        raise ModelError(f"{name} must be an integer of at least {low}, but is {value!r}.")
    return int(value)


def index(name: str, value: Any, names: Sequence[str], size: int, what: str) -> int:
    """Return the position of one of a plant's `size` things, given as that or by its name."""
    if isinstance(value, str):
        if value not in names:
            raise ModelError(
                f"{name} must be an index or one of the plant's names {names}, but is {value!r}."
            )
        return names.index(value)
    if count(name, value, low=0) >= size:
        raise ModelError(f"{name} must be below the number of {what}, {size}, but is {value}.")
    return int(value)


def flag(name: str, value: Any) -> bool | None:
    """Return `value` if it is True, False or None."""
    if value is not None and not isinstance(value, bool | np.bool_):
        raise ModelError(f"{name} must be True or False, but is {value!r}.")
    return None if value is None else bool(value)


def in_hertz(hertz: Any, hz: Any) -> bool:
    """Return whether either spelling of the option is set."""
    return bool(flag("hertz", hertz) or flag("hz", hz))


def function(name: str, value: Any, returns: str = "") -> None:
    """Raise unless `value` can be called."""
    if not callable(value):
        wanted = f"a function that returns {returns}" if returns else "a function"
        raise ModelError(f"{name} must be {wanted}, but is a {type(value).__name__}.")


def choice(name: str, value: Any, options: Sequence[str]) -> str:
    """Return `value` if it is one of `options`."""
    if not isinstance(value, str) or value not in options:
        raise ModelError(f"{name} must be one of {', '.join(map(repr, options))}, but is {value!r}.")
    return value


def instance(name: str, value: Any, kind: type[_T]) -> _T:
    """Return `value` if it is a `kind`."""
    if not isinstance(value, kind):
        raise ModelError(f"{name} must be a {kind.__name__}, but is a {type(value).__name__}.")
    return value


def part(value: Any, name: str) -> Any:
    """Return the attribute of one of the library's objects, such as a design's controller, or else the value."""
    return getattr(value, name, value) if isinstance(value, Tabular) else value


def read_only(array: Array) -> Array:
    """Lock an array that the library owns."""
    array.flags.writeable = False
    return array
