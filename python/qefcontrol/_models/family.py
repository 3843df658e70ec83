"""A range of problems that one controller must serve."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .._display import Rows
from .._errors import ModelError
from .immutable import Immutable
from .problem import Problem

Parameters = dict[str, Any]


class Family(Immutable):
    """The problems make(**parameters), for low ≤ parameter ≤ high. The middle of the ranges is nominal.

    Each parameter is unknown but constant in time, and free of the others. Calling a family gives one of its
    problems. A family can be pickled, as executors with processes need, if `make` can: define it in a module,
    or bind its fixed arguments with `functools.partial`.

    Args:
        make: Returns a `Problem`. All must have the same numbers of measurements and actuators.
        **bounds: A pair (low, high) for each parameter. If they are arrays, so is the parameter, and each
            entry varies by itself. Equal bounds hold it fixed.

    Attributes:
        nominal: The problem at the middle.

    Example:
        >>> family = qef.Family(qef.examples.cooled_oscillator, occupancy=(1, 3))
        >>> family.middle
        {'occupancy': 2.0}
        >>> family(occupancy=3) == qef.examples.cooled_oscillator(occupancy=3)
        True
    """

    _fields = ("make", "_shapes", "_low", "_high", "nominal")
    make: Callable[..., Problem]
    _shapes: tuple[tuple[str, tuple[int, ...]], ...]
    _low: Array
    _high: Array
    nominal: Problem

    def __init__(self, make: Callable[..., Problem], /, **bounds: tuple[ArrayLike, ArrayLike]) -> None:
        if not callable(make):
            raise ModelError(
                f"make must be a function that returns a Problem, but is a {type(make).__name__}."
            )
        if not bounds:
            raise ModelError(
                "A family needs the range of at least one parameter, as in frequency=(0.9, 1.1)."
            )
        lows, highs = zip(*(_checked_range(name, pair) for name, pair in bounds.items()), strict=True)
        low, high = (_checks.read_only(np.concatenate(ends, axis=None)) for ends in (lows, highs))
        shapes = tuple((name, end.shape) for name, end in zip(bounds, lows, strict=True))
        self._set(make=make, _shapes=shapes, _low=low, _high=high)
        self._set(nominal=self._made(self.middle))

    @property
    def bounds(self) -> dict[str, tuple[Any, Any]]:
        """The pair (low, high) of each parameter."""
        low, high = self._named(self._low), self._named(self._high)
        return {name: (low[name], high[name]) for name in low}

    @property
    def middle(self) -> Parameters:
        """The nominal parameters."""
        return self._parameters(np.full(self._dimension, 0.5))

    def __call__(self, /, **parameters: ArrayLike) -> Problem:
        """Return the problem with these parameters, which may lie outside the ranges. The others are nominal."""
        middle = self.middle
        if unknown := [name for name in parameters if name not in middle]:
            raise ModelError(f"{unknown[0]} is not among the family's parameters: {', '.join(middle)}.")
        parameters = middle | parameters
        problem = self._made(parameters)
        if _ports(problem) != _ports(self.nominal):
            raise _other_ports(f"The plant at {describe(parameters)}", problem, self.nominal)
        return problem

    # A point has one coordinate, from 0 at low to 1 at high, for each entry that is not fixed.
    @property
    def _dimension(self) -> int:
        return int(np.count_nonzero(self._low < self._high))

    def _parameters(self, point: Array) -> Parameters:
        share = np.zeros(len(self._low))
        share[self._low < self._high] = point
        return self._named(np.clip((1 - share) * self._low + share * self._high, self._low, self._high))

    def _at(self, point: Array) -> Problem:
        return self(**self._parameters(point))

    def _named(self, values: Array) -> Parameters:
        parts = np.split(values, np.cumsum([np.prod(shape, dtype=int) for _, shape in self._shapes])[:-1])
        return {
            name: part.reshape(shape).copy() if shape else part.item()
            for (name, shape), part in zip(self._shapes, parts, strict=True)
        }

    def _made(self, parameters: Parameters) -> Problem:
        try:
            problem = self.make(**parameters)
        except MemoryError:
            raise
        except Exception as error:
            raise ModelError(
                f"make raised {type(error).__name__} at {describe(parameters)}: {error}"
            ) from error
        if not isinstance(problem, Problem):
            raise ModelError(
                f"make must return a Problem, but returned a {type(problem).__name__} at {describe(parameters)}."
            )
        return problem

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Family):
            return NotImplemented
        same_ranges = np.array_equal([self._low, self._high], [other._low, other._high])
        return (self.make, self._shapes) == (other.make, other._shapes) and same_ranges

    def __hash__(self) -> int:
        return hash((self._shapes, *self._low, *self._high))

    def _rows(self) -> Rows:
        ranges = [(name, f"{_text(low)} to {_text(high)}") for name, (low, high) in self.bounds.items()]
        return [("make", getattr(self.make, "__name__", type(self.make).__name__)), *ranges]


def checked_problems(name: str, value: Problem | Sequence[Problem]) -> tuple[Problem, ...]:
    """Return a problem, or a list of them with the same ports, as a tuple. `name` may also be a family."""
    if isinstance(value, Problem):
        return (value,)
    if isinstance(value, str) or not isinstance(value, Sequence):
        raise ModelError(
            f"{name} must be a Problem, a list of them or a Family, but is a {type(value).__name__}."
        )
    if not value:
        raise ModelError(f"{name} is an empty list, but needs at least one Problem.")
    for i, problem in enumerate(value):
        if _ports(_checks.instance(f"{name}[{i}]", problem, Problem)) != _ports(value[0]):
            raise _other_ports(f"The plant of {name}[{i}]", problem, value[0])
    return tuple(value)


def describe(parameters: Mapping[str, Any]) -> str:
    """Name a plant by its parameters, for a message."""
    return ", ".join(f"{name}={_text(value)}" for name, value in parameters.items())


def _text(value: Any) -> str:
    if isinstance(value, np.ndarray):
        text = np.array2string(value, formatter={"all": "{:.8g}".format}, separator=", ", threshold=24)
        return " ".join(text.split())
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _checked_range(name: str, pair: Any) -> tuple[Array, Array]:
    try:
        first, second = pair
    except (TypeError, ValueError):
        raise ModelError(
            f"{name} must be a pair (low, high) of numbers or of arrays. To fix it, use functools.partial on make."
        ) from None
    low = _checks.real_array(f"The lower bound of {name}", first)
    high = _checks.real_array(f"The upper bound of {name}", second)
    try:
        low, high = np.broadcast_arrays(low, high)
    except ValueError:
        raise ModelError(
            f"The bounds of {name} have different shapes, {low.shape} and {high.shape}."
        ) from None
    if low.size == 0:
        raise ModelError(f"The range of {name} is empty: its bounds have no entries.")
    if np.any(low > high):
        index = tuple(np.argwhere(low > high)[0].tolist())
        raise ModelError(
            f"The range of {name}{list(index) or ''} is empty: its lower bound {low[index]:.10g} is above its "
            f"upper bound {high[index]:.10g}."
        )
    return low, high


def _ports(problem: Problem) -> tuple[int, int]:
    return len(problem.plant.C), problem.plant.E.shape[1]


def _other_ports(subject: str, problem: Problem, nominal: Problem) -> ModelError:
    (r, d), (nominal_r, nominal_d) = _ports(problem), _ports(nominal)
    return ModelError(
        f"{subject} has {r} measurements and {d} actuators, but the nominal one has {nominal_r} and {nominal_d}. "
        "One controller can serve only plants with the same ports."
    )
