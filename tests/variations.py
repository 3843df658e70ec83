"""One problem in other variables and units, and every public entry as a function of a problem."""

import numpy as np
import scipy.linalg
from bench.design_cases import Loop, Mode, Oscillators

import qefcontrol as qef

I = np.eye(2)
J = np.array([[0.0, 1.0], [-1.0, 0.0]])


def symplectic_matrix(seed, n):
    """A dense, well-conditioned T with T J Tᵀ = J."""
    root = np.random.default_rng(seed).normal(size=(n, n))
    return scipy.linalg.expm(np.kron(J, np.eye(n // 2)) @ (root + root.T) / (2 * np.sqrt(n)))


def _with_inverse(T):
    T = np.asarray(T, float)
    return (np.diag(T), np.diag(1 / T)) if T.ndim == 1 else (T, np.linalg.inv(T))


def transformed(problem, T, time=1.0, cost=1.0):
    """The problem in the variables T X, with its rates times `time` and V times `cost`.

    A 1-D `T` is a diagonal. Υ gains the factor `time`, at a θ that is `time / cost²` times as large.
    """
    (T, inverse), plant, root = _with_inverse(T), problem.plant, np.sqrt(time)
    A, B, C, E = (
        time * T @ plant.A @ inverse,
        root * T @ plant.B,
        root * plant.C @ inverse,
        time * T @ plant.E,
    )
    plant = qef.Plant(A, B, C, plant.D, E, T @ plant.ccr @ T.T)
    return qef.Problem(plant, cost * problem.S @ inverse, cost * problem.K)


def similar(controller, T, time=1.0):
    """The controller with the state T ξ, for a plant whose rates are `time` times as large."""
    T, inverse = _with_inverse(T)
    return qef.Controller(
        time * T @ controller.a @ inverse, np.sqrt(time) * T @ controller.b, controller.c @ inverse
    )


def oscillator(rate=0.1, occupancy=2.0, probe=0.3, actuators=({},)):
    """A warm oscillator of frequency 1.3, measured and driven in q, with the cost q² + p² + 0.1 uᵀu."""
    model = qef.Model()
    b = model.mode("b")
    model.hamiltonian(1.3 * b.dag() * b)
    model.bath(b, rate=rate, occupancy=occupancy)
    model.homodyne(probe * b.q)
    for options in actuators:
        model.actuate(b.q, **options)
    return model.problem(b.q**2 + b.p**2, control_weight=0.1)


def lqg_loop(problem):
    return problem.close(qef.lqg(problem))


# Each takes a system and θ.
SYSTEM_ENTRIES = {
    "ccr": lambda system, theta: system.ccr,
    "covariance": lambda system, theta: qef.covariance(system),
    "lqg_cost": lambda system, theta: qef.lqg_cost(system),
    "lqg_sensitivity": lambda system, theta: qef.lqg_sensitivity(system),
    "spectra": lambda system, theta: qef.spectra(system, [1.0]),
    "two_point": lambda system, theta: qef.two_point(system, [1.0]),
    "risk_threshold": lambda system, theta: qef.risk_threshold(system),
    "growth_rate": qef.growth_rate,
    "sensitivity": qef.sensitivity,
    "finite_horizon": lambda system, theta: qef.finite_horizon(system, theta, 1.0),
    "tail_bound": lambda system, theta: qef.tail_bound(system, 1.0),
    "worst_case": lambda system, theta: qef.worst_case(system, 1.0),
}
# Each takes a problem and θ.
SYNTHESIS_ENTRIES = {
    "lqg": lambda problem, theta: qef.lqg(problem),
    "leqg": qef.leqg,
    "design": qef.design,
    "reduced design": lambda problem, theta: qef.design(problem, theta, order=1),
    "sweep": lambda problem, theta: qef.sweep(problem, [theta]),
    "compare": qef.compare,
}


def oscillators(rows, read, push, efficiency, control_weight, **more):
    """A row is a mode's frequency, damping, occupancy and weight. One detector reads them, and one force pushes."""
    loop = Loop(tuple(read), tuple(push), efficiency)
    return Oscillators(tuple(Mode(*row) for row in rows), (loop,), control_weight, **more).problem()
