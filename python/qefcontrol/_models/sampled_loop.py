"""The exact loop of a continuous plant and a digital controller, at the sampling instants."""

from functools import cached_property

import numpy as np

from .. import _checks
from .._checks import EPSILON, Array
from .._errors import ModelError, UnstableError
from .._linalg.discrete import Step, log_radius, pace
from .._linalg.twofold import Twofold
from .._resources import require_memory, serial_blas
from .plant import Plant
from .sampling import held_step

_LONGEST_DELAY = 1000


class SampledLoop:
    """z[k+1] = F z[k] + G u[k − delay] + w[k] and u[k] = K z[k], with z = (X, y, ξ) at the time k dt.

    y[k] is the record's rate averaged over the period that ends then or, with point sampling, C X(k dt). The
    loop gain is e^(−iλ dt delay) K (e^(iλ dt) − F)⁻¹ G, and is fed back with a plus sign.

    Attributes:
        F, G: The loop, cut at the actuators.
        K: The controller's output.
    """

    def __init__(
        self,
        plant: Plant,
        matrices: tuple[Array, Array, Array, Array],
        dt: float,
        delay: int,
        sampling: str,
    ) -> None:
        a, b, c, d = matrices
        (n, m), r, order = _checks.instance("plant", plant, Plant).E.shape, len(plant.C), len(a)
        if d.shape != (m, r):
            raise ModelError(
                f"plant has {r} measurements and {m} actuators, but the controller takes {d.shape[1]} "
                f"and drives {len(d)}."
            )
        self.plant, self.dt, self.delay = plant, dt, _checks.count("delay", delay, low=0)
        if self.delay > _LONGEST_DELAY:
            raise ModelError(f"delay must be at most {_LONGEST_DELAY} periods, but is {delay}.")
        self.size = n + r + order + self.delay * m
        require_memory(800.0 * self.size**2, f"A sampled loop of {self.size} states")
        with serial_blas(n):
            held = held_step(plant.A, None, plant.C, None, plant.E, dt).F[: n + r]
        if _checks.choice("sampling", sampling, ("average", "point")) == "point":
            held = Twofold.block([[held[:n]], [plant.C @ held[:n]]])
        self.F = Twofold.block([[held[:, :n], np.zeros((n + r, r + order))], [np.zeros((order, n)), b, a]])
        self.G = Twofold.block([[held[:, n + r :]], [np.zeros((order, m))]])
        self.K = np.hstack([np.zeros((m, n)), d, c])

    @cached_property
    def noise(self) -> Twofold:
        """The covariance of the entries of w that drive X and y, for averaged samples. Nothing drives ξ."""
        plant, driven = self.plant, sum(self.plant.C.shape)
        return held_step(plant.A, plant.B, plant.C, plant.D, plant.E, self.dt).Q[:driven, :driven]

    @cached_property
    def closed(self) -> tuple[Twofold, Twofold, Array]:
        """(F, G, K) of the closed loop, whose state is z followed by u[k − 1], …, u[k − delay].

        K gives the command U that acts from k dt on, and G is the response to an addition to it.
        """
        (m, cut), waiting = self.K.shape, self.size - len(self.F)
        commands = np.eye(waiting + m, self.size, k=cut - m)
        commands[:m, :cut] = self.K
        F = Twofold.block([[self.F, np.zeros((cut, waiting))], [commands[:waiting]]])
        G = Twofold.block([[self.G], [np.zeros((waiting, m))]])
        return F + G @ commands[waiting:], G, commands[waiting:]

    @property
    def step(self) -> Step:
        """One period of the closed loop, with its noise."""
        rest = (0, self.size - len(self.noise))
        return Step(self.closed[0], Twofold(np.pad(self.noise.high, rest), np.pad(self.noise.low, rest)))

    @cached_property
    def log_radius(self) -> float:
        """The logarithm of the closed loop's spectral radius."""
        with serial_blas(self.size):
            return log_radius(self.closed[0])

    @property
    def stable(self) -> bool:
        """Whether every mode decays by more than the rounding of the plant's own matrix could explain."""
        return self.log_radius < -4 * EPSILON * np.clip(pace(self.plant.A) * self.dt, 1e-9, 1.0)

    def require_stable(self) -> None:
        """Raise `UnstableError` unless the loop is stable."""
        if not self.stable:
            grows = self.log_radius > 4 * EPSILON
            behaviour = f"grows at the rate {self.log_radius / self.dt:.4g}" if grows else "does not decay"
            raise UnstableError(
                f"The sampled loop with dt={self.dt:g} and delay={self.delay} has a mode that {behaviour}, so "
                "there is no steady state. Lower dt or the delay, or design for the lag with actuate(delay=...)."
            )
