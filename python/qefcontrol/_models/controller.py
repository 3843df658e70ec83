"""The classical linear controller."""

from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .immutable import Immutable


class Controller(Immutable):
    """dξ = a ξ dt + b dZ and U = c ξ. The sign of the feedback is in c: the loop adds U as it is.

    Args:
        a: (k, k), for a controller of any order k.
        b: (k, r).
        c: (d, k).

    Example:
        >>> qef.Controller(-1.0, 2.0, 0.5).order
        1
    """

    _fields = ("a", "b", "c")
    a: Array
    b: Array
    c: Array

    def __init__(self, a: ArrayLike, b: ArrayLike, c: ArrayLike) -> None:
        a = _checks.square("a", a)
        why = f"a is {len(a)}×{len(a)}"
        b = _checks.matrix("b", b, rows=len(a), why=why)
        self._set(a=a, b=b, c=_checks.matrix("c", c, columns=len(a), why=why))

    @property
    def order(self) -> int:
        """The number of controller states."""
        return len(self.a)
