"""What a user demands of a controller, beside a low cost."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.checks import Array
from .._base.display import Rows
from .._base.errors import ModelError
from .._base.immutable import Immutable

NAMES = "gain_margin", "phase_margin", "damping", "controller_decay", "command"


class Requirements(Immutable):
    """Constraints for `design`, `tune` and `sweep`. Each is optional, and holds on every plant that is judged.

    Args:
        gain_margin: The loop is stable for every factor on its gain from the reciprocal of this to this.
        phase_margin: It is stable for every phase shift up to this, in radians. Both margins are those of
            `stability_margins`.
        damping: Each stable resonance keeps this share of its own decay rate. Its pole in the closed loop is the
            nearest one, with each pole counted once.
        command: The largest root mean square of the command: a number, or one for each actuator, which may be inf.
        controller_decay: Every pole of the controller by itself decays at least at this rate. Zero asks for stability.

    Example:
        >>> need = qef.Requirements(command=2.0)
        >>> result = qef.design(qef.examples.cooled_oscillator(), 0.1, require=need)
        >>> result.binding, result.reached["command"].round(4)
        (('command',), array([2.]))
    """

    _fields = NAMES
    gain_margin: float | None
    phase_margin: float | None
    damping: float | None
    controller_decay: float | None
    command: float | Array | None

    def __init__(
        self,
        *,
        gain_margin: float | None = None,
        phase_margin: float | None = None,
        damping: float | None = None,
        command: ArrayLike | None = None,
        controller_decay: float | None = None,
    ) -> None:
        self._set(
            gain_margin=_checked(
                "gain_margin", gain_margin, 1, "the factor by which the gain may rise or fall"
            ),
            phase_margin=_checked("phase_margin", phase_margin, 0, "a shift to either side"),
            damping=_checked("damping", damping, 0, "the share of its decay rate that a resonance keeps"),
            controller_decay=_checked("controller_decay", controller_decay, 0, "a rate of decay, not a pole"),
            command=None if command is None else _checked_command(command),
        )
        if (self.phase_margin or 0) >= math.pi:
            raise ModelError(
                f"phase_margin is in radians, and must be below π, but is {self.phase_margin:.10g}. "
                "For degrees, use math.radians."
            )

    def _given(self) -> dict[str, Any]:
        return {name: value for name in NAMES if (value := getattr(self, name)) is not None}

    def _rows(self) -> Rows:
        return [(name, _wanted(name, value)) for name, value in self._given().items()]

    def _beside(self, reached: Mapping[str, Any], binding: tuple[str, ...], unmet: tuple[str, ...]) -> Rows:
        """Return the rows of a design's table."""
        remarks = dict.fromkeys(binding, ", binds") | dict.fromkeys(unmet, ", NOT MET")
        return [
            (name, f"{figure_text(reached[name])}, for {_wanted(name, value)}{remarks.get(name, '')}")
            for name, value in self._given().items()
            if name in reached
        ]


def figure_text(value: Any) -> str:
    """Show one figure, or that of each actuator."""
    return ", ".join(f"{each:.6g}" for each in np.ravel(value))


def _wanted(name: str, value: Any) -> str:
    return f"at {'most' if name == 'command' else 'least'} {figure_text(value)}"


def _checked(name: str, value: Any, least: float, meaning: str) -> float | None:
    if isinstance(value, bool | np.bool_):
        raise ModelError(f"{name} must be a number, but is {value}. It is {meaning}.")
    if value is not None and (value := checks.number(name, value)) < least:
        raise ModelError(f"{name} must be at least {least:g}, but is {value:.10g}. It is {meaning}.")
    return value


def _checked_command(command: ArrayLike) -> float | Array:
    limits = checks.real_array("command", command, finite=False)
    if limits.ndim > 1 or not limits.size or not np.all(limits > 0):
        raise ModelError(
            f"command must be a positive root mean square, or one for each actuator, but is {command!r}."
        )
    return checks.read_only(limits) if limits.ndim else float(limits)
