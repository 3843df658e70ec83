"""An experiment described by its modes, Hamiltonian, baths, detectors and actuators."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array, ComplexArray
from .._display import Rows, Tabular
from .._errors import ModelError
from . import operators
from .actuators import Response, response
from .operators import Operator
from .plant import Plant
from .problem import Problem, weight_root
from .realizability import symplectic


class Output:
    """The field that leaves a cascade. It is lost unless it is given to one detector."""

    def __init__(self, operator: Operator) -> None:
        self._operator = operator

    def __repr__(self) -> str:
        return f"the output {self._operator} of a cascade"


class Model(Tabular):
    """dρ/dt = −i[H + Σ u_j F_j, ρ] + Σ (c ρ c† − ½{c†c, ρ}), built up one term at a time.

    ħ = 1 and a = (q + i p)/√2. Frequencies and rates are angular, in any one unit. The plant's variables
    are (q₁, …, q_k, p₁, …, p_k) in the order of the calls to `mode`, followed by the classical states of
    the actuators. Measurements and actuators are in the order of their calls too.

    Example:
        >>> model = qef.Model()
        >>> b = model.mode("mirror")
        >>> model.hamiltonian(b.dag() * b)
        >>> model.bath(b, rate=0.1, occupancy=3.0)
        >>> round(model.expect(b.dag() * b, qef.covariance(model.plant().open_loop())), 9)
        3.0
    """

    def __init__(self) -> None:
        self._modes: list[str] = []
        self._energy: list[Operator] = []
        self._channels: list[Operator] = []
        # Operators with the same drift as the channels. For a warm bath that is √γ a alone: from its two
        # channels, the damping would be the difference γ(n̄ + 1) − γn̄.
        self._damping: list[Operator] = []
        self._undetected: list[Output] = []
        self._detectors: list[tuple[int, float]] = []
        self._actuators: list[tuple[Operator, Response]] = []

    def mode(self, name: str) -> Operator:
        """Add a mode, and return its annihilation operator a, which has `.dag()`, `.q` and `.p`.

        Example:
            >>> qef.Model().mode("cavity").q
            1 cavity.q
        """
        if _checks.instance("name", name, str) in self._modes:
            raise ModelError(f"name {name!r} is taken by another mode of this model. Choose a new one.")
        self._modes.append(name)
        return operators.annihilator(self._modes, len(self._modes) - 1)

    def hamiltonian(self, operator: Operator) -> None:
        """H += operator, which must be Hermitian and quadratic. A constant in it has no effect.

        Example:
            >>> model = qef.Model()
            >>> a, b = model.mode("a"), model.mode("b")
            >>> model.hamiltonian(0.3 * (a.dag() * b + b.dag() * a))
        """
        self._energy.append(self._observable("The Hamiltonian", operator))

    def bath(self, mode: Operator, rate: float, occupancy: float = 0.0, *, damping: str = "rotating") -> None:
        """Couple a mode to a bath, towards whose occupancy n̄ its energy relaxes at the rate γ.

        Args:
            mode: The annihilation operator a of a mode, or a combination with [a, a†] = 1.
            rate: γ, the full linewidth ω/Q.
            occupancy: n̄.
            damping: "rotating" adds the channels √(γ(n̄ + 1)) a and √(γn̄) a†, which damp q and p at γ/2
                each. "viscous" damps p alone, at γ. It adds the channel √(γ/2) (s q + i p/s) with
                s = √(n̄ + 1) + √n̄, and H += γ (q p + p q)/4.

        Example:
            >>> model = qef.Model()
            >>> model.bath(model.mode("b"), rate=0.5, occupancy=1e9)
            >>> np.diag(model.plant().A)
            array([-0.25, -0.25])
        """
        a = self._linear("mode", mode)
        rate = _checks.number("rate", rate, low=0)
        occupancy = _checks.number("occupancy", occupancy, low=0)
        _checks.choice("damping", damping, ("rotating", "viscous"))
        commutator = operators.constant(a * a.dag() - a.dag() * a).real
        if abs(commutator - 1) > 1e-9:
            raise ModelError(
                f"mode must be an annihilation operator, with [a, a†] = 1, but that is {commutator:.6g} for "
                f"{a}. Give any other Lindblad operator to model.dissipate()."
            )
        if damping == "viscous":
            s = math.sqrt(occupancy + 1) + math.sqrt(occupancy)
            self._emit(math.sqrt(rate / 2) * (s * a.q + 1j / s * a.p))
            self._energy.append(rate / 4 * (a.q * a.p + a.p * a.q))
        else:
            self._channels.append(math.sqrt(rate * (occupancy + 1)) * a)
            if occupancy:
                self._channels.append(math.sqrt(rate * occupancy) * a.dag())
            self._damping.append(math.sqrt(rate) * a)

    def dissipate(self, c: Operator) -> None:
        """Add an undetected channel with the linear Lindblad operator c.

        Example:
            >>> model = qef.Model()
            >>> model.dissipate(np.sqrt(2 * 0.1) * model.mode("b").q)  # heats by 0.1 quanta per unit time
        """
        if isinstance(c, Output):
            self._check_undetected(c)
        else:
            self._emit(self._linear("c", c))

    def homodyne(self, c: Operator | Output, angle: float = 0.0, efficiency: float = 1.0) -> None:
        """Add the channel c, and measure dZ = √η (c e^{−i·angle} + h.c.) dt + dW with dW² = dt.

        Args:
            c: A linear Lindblad operator, or what `cascade` returned. Do not also `dissipate` it.
            angle: The phase of the local oscillator, in radians.
            efficiency: η. The rest of the channel is lost.

        Example:
            >>> model = qef.Model()
            >>> model.homodyne(model.mode("b").q, efficiency=0.25)
            >>> model.plant().C
            array([[1., 0.]])
        """
        self._detect(c, [_checks.number("angle", angle)], efficiency)

    def heterodyne(self, c: Operator | Output, efficiency: float = 1.0) -> None:
        """Add the channel c, and measure it as two homodyne currents, at angles 0 and π/2 with η/2 each.

        Example:
            >>> model = qef.Model()
            >>> model.heterodyne(model.mode("a"))
            >>> np.allclose(model.plant().C, np.eye(2))
            True
        """
        self._detect(c, [0.0, math.pi / 2], efficiency)

    def cascade(self, *couplings: Operator, transmission: float = 1.0) -> Output:
        """Send one field past several systems in turn: c = c₁ + c₂ and H += (c₂†c₁ − c₁†c₂)/2i, and so on.

        Args:
            couplings: The Lindblad operators c₁, c₂, … from upstream to downstream. The phase of a path
                goes into them.
            transmission: The fraction of the power that gets from each system to the next.

        Returns:
            The outgoing field, which one call of `homodyne` or `heterodyne` may detect. Otherwise it is lost.

        Example:
            >>> model = qef.Model()
            >>> source, target = model.mode("source"), model.mode("target")
            >>> model.homodyne(model.cascade(source, target, transmission=0.81))
            >>> model.plant().A[:2, :2].round(9) + 0.0
            array([[-0.5,  0. ],
                   [-0.9, -0.5]])
        """
        if len(couplings) < 2:
            raise ModelError(f"couplings must be two or more operators, but there are {len(couplings)}.")
        field, *downstream = (self._linear(f"couplings[{i}]", c) for i, c in enumerate(couplings))
        transmission = _checks.number("transmission", transmission, 0, 1)
        for c in downstream:
            if transmission < 1:
                self._emit(math.sqrt(1 - transmission) * field)
            field = math.sqrt(transmission) * field
            self._energy.append((c.dag() * field - field.dag() * c) / 2j)
            field = field + c
        self._undetected.append(Output(field))
        return self._undetected[-1]

    def actuate(
        self, operator: Operator, *, bandwidth: float | None = None, delay: float = 0.0, pade_order: int = 2
    ) -> None:
        """Add a command u with H += u · operator. The force of H += u q is −u.

        Args:
            operator: A Hermitian linear operator.
            bandwidth: The angular corner frequency of a first-order low-pass on u. It adds one classical
                state to the plant.
            delay: The delay of the loop through this actuator. It adds `pade_order` classical states.
            pade_order: The order of the all-pass approximant of the delay. Its phase is right to 0.01 rad
                up to ω·delay = 0.5, 1.5, 2.8 and 4.2 for the orders 1 to 4.

        Example:
            >>> model = qef.Model()
            >>> model.actuate(model.mode("b").q, bandwidth=10.0, delay=0.1)
            >>> model.plant().A.shape
            (5, 5)
        """
        operator = operators.check_hermitian("operator", self._linear("operator", operator))
        if bandwidth is not None:
            bandwidth = _checks.positive("bandwidth", bandwidth)
        delay = _checks.number("delay", delay, low=0)
        self._actuators.append(
            (operator, response(bandwidth, delay, _checks.count("pade_order", pade_order)))
        )

    def plant(self) -> Plant:
        """Return the plant described so far. Later changes to the model do not affect it.

        Example:
            >>> model = qef.Model()
            >>> model.actuate(model.mode("b").q)
            >>> model.plant().E.tolist()
            [[0.0], [-1.0]]
        """
        if not self._modes:
            raise ModelError("The model has no modes. Add one with model.mode(name).")
        n = 2 * len(self._modes)
        J = symplectic(n)
        lost = [output._operator for output in self._undetected]
        R = 2 * sum((operators.quadratic_form(term).real for term in self._energy), np.zeros((n, n)))
        damping = self._forms([*self._damping, *lost])
        half = damping.real.T @ damping.imag
        channels = self._forms([*self._channels, *lost])
        if not len(channels):
            channels = np.zeros((1, n), dtype=complex)  # A plant has at least one field.
        M = np.vstack([channels.real, channels.imag])
        D = np.zeros((len(self._detectors), len(M)))
        for row, (channel, angle) in zip(D, self._detectors, strict=True):
            # The two outputs of a channel carry 2 Im c and −2 Re c.
            row[[channel, channel + len(channels)]] = math.sin(angle), -math.cos(angle)
        A, E = self._actuated(J @ (R + (half - half.T)))
        extra = (0, len(A) - n)
        B = np.pad(J @ M.T, (extra, (0, 0)))
        C = np.pad(2 * D @ symplectic(len(M)) @ M, ((0, 0), extra))
        return Plant(A, B, C, D, E, np.pad(J / 2, extra), names=self._modes)

    def problem(self, cost: Operator, *, control_weight: ArrayLike | None = None) -> Problem:
        """Return the problem with VᵀV = cost + constant + Uᵀ Π U.

        VᵀV is a sum of squares, so the constant is whatever makes `cost` one. The occupation a†a becomes
        (q² + p²)/2 = a†a + ½. This changes no controller, but adds θ·constant/2 to the growth rate and
        constant/2 to the LQG cost. Use `expect` to read the occupation itself.

        Args:
            cost: A Hermitian quadratic operator that is positive semidefinite as a form in q and p.
            control_weight: Π, for the commands in the order of `actuate`: a scalar, the diagonal, or the
                matrix. Only a model without actuators may leave it out.

        Example:
            >>> model = qef.Model()
            >>> b = model.mode("b")
            >>> model.actuate(b.q)
            >>> problem = model.problem(b.q**2, control_weight=0.25)
            >>> problem.S.tolist(), problem.K.tolist()
            ([[1.0, 0.0], [0.0, 0.0]], [[0.0], [0.5]])
        """
        form = operators.quadratic_form(self._observable("cost", cost)).real
        if not form.any():
            raise ModelError(f"cost must depend on the modes, but is the constant {cost}.")
        if control_weight is None and self._actuators:
            raise ModelError("control_weight is missing, but the model has actuators. Give the weight of u².")
        plant = self.plant()
        n, d = plant.E.shape
        roots = scipy.linalg.block_diag(
            weight_root("cost", np.pad(form, (0, n - len(form))), n),
            weight_root("control_weight", 0.0 if control_weight is None else control_weight, d),
        )
        roots = roots[roots.any(axis=1)]
        return Problem(plant, roots[:, :n], roots[:, n:])

    def expect(self, operator: Operator, covariance: ArrayLike) -> float | complex:
        """Return ⟨operator⟩, constant included, in the zero-mean state with the covariance Re⟨X Xᵀ⟩.

        Args:
            operator: Any operator of this model. If it is Hermitian, the result is a float.
            covariance: That of the plant, of a closed loop, or of a Kalman filter. Its leading block is used.

        Example:
            >>> model = qef.Model()
            >>> a = model.mode("a")
            >>> round(model.expect(a.dag() * a, 2.5 * np.eye(2)), 12)
            2.0
        """
        form = operators.quadratic_form(operators.check_operator("operator", operator, self._modes))
        covariance, n = _checks.square("covariance", covariance), len(form)
        if len(covariance) < n:
            raise ModelError(f"covariance has shape {covariance.shape}, but the model has {n} quadratures.")
        value = complex(np.sum(form * covariance[:n, :n])) + operators.constant(operator)
        return value.real if operators.is_hermitian(operator) else value

    def _linear(self, name: str, operator: Operator) -> Operator:
        return operators.check_linear(name, operators.check_operator(name, operator, self._modes))

    def _observable(self, name: str, operator: Operator) -> Operator:
        operators.check_quadratic(name, operators.check_operator(name, operator, self._modes))
        return operators.check_hermitian(name, operator)

    def _check_undetected(self, output: Output) -> Operator:
        if output not in self._undetected:
            raise ModelError(f"c is {output} that has a detector already, or belongs to a different model.")
        return output._operator

    def _emit(self, c: Operator) -> None:
        self._channels.append(c)
        self._damping.append(c)

    def _detect(self, c: Operator | Output, angles: Sequence[float], efficiency: float) -> None:
        efficiency = _checks.number("efficiency", efficiency, 0, 1)
        if isinstance(c, Output):
            operator = self._check_undetected(c)
            self._undetected.remove(c)
        else:
            operator = self._linear("c", c)
        for angle in angles:
            self._detectors.append((len(self._channels), angle))
            self._channels.append(math.sqrt(efficiency / len(angles)) * operator)
        if efficiency < 1:
            self._channels.append(math.sqrt(1 - efficiency) * operator)
        self._damping.append(operator)

    def _forms(self, linear: Sequence[Operator]) -> ComplexArray:
        forms = np.array([operators.linear_form(c) for c in linear], dtype=complex)
        return forms.reshape(len(linear), 2 * len(self._modes))

    def _actuated(self, drift: Array) -> tuple[Array, Array]:
        """Return A and E, with the states of the actuators after the quadratures."""
        n = start = len(drift)
        A = scipy.linalg.block_diag(drift, *(lag.a for _, lag in self._actuators))
        E = np.zeros((len(A), len(self._actuators)))
        for j, (operator, lag) in enumerate(self._actuators):
            push = symplectic(n) @ operators.linear_form(operator).real
            states = slice(start, start + len(lag.a))
            A[:n, states], E[:n, j], E[states, j] = np.outer(push, lag.c), push * lag.d, lag.b
            start = states.stop
        return A, E + 0.0

    def _rows(self) -> Rows:
        return [
            ("modes", ", ".join(self._modes) or None),
            ("channels", len(self._channels) + len(self._undetected)),
            ("measurements", len(self._detectors)),
            ("actuators", len(self._actuators)),
        ]
