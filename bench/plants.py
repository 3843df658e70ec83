"""The four families of benchmark plants. Their parameters are illustrative."""

from collections.abc import Callable

import numpy as np

import qefcontrol as qef

from . import experiments


def _network(n: int, fields: int, loops: int) -> qef.Problem:
    """A dense network of modes near unit frequency, with lossy ports that also heat, and `loops` feedback loops."""
    rng = np.random.default_rng(n)
    modes, ports = n // 2, fields // 2

    def gaussian(*shape: int) -> np.ndarray:
        return rng.normal(size=shape) + 1j * rng.normal(size=shape)

    hopping = gaussian(modes, modes) / np.sqrt(modes)
    hopping = np.eye(modes) + 0.1 * (hopping + hopping.conj().T)
    squeezing = 0.02 * rng.normal(size=(n, n)) / np.sqrt(n)
    R = np.block([[hopping.real, -hopping.imag], [hopping.imag, hopping.real]]) + squeezing + squeezing.T
    # Each Lindblad operator is a sum of annihilators, and of weaker creators.
    down, up = gaussian(ports, modes), 0.3 * gaussian(ports, modes)
    lindblad = np.hstack([down + up, 1j * (down - up)]) * (0.5 / np.sqrt(n))
    N = rng.normal(size=(loops, n)) / np.sqrt(n)
    plant = qef.Plant.from_energy(R, np.vstack([lindblad.real, lindblad.imag]), N, np.eye(loops, fields))
    return qef.Problem.regulator(plant, 1.0, 0.3)


def dense(n: int) -> qef.Problem:
    """As many field quadratures as variables."""
    return _network(n, n, max(1, n // 4))


def few_ports(n: int) -> qef.Problem:
    """Eight field quadratures, whatever the size."""
    return _network(n, 8, min(4, n))


def nearly_solved(n: int) -> qef.Problem:
    """Eight field quadratures and two loops. The classical controller is almost the answer."""
    return _network(n, 8, 2)


def chain(n: int) -> qef.Problem:
    """Warm oscillators with Q = 1e5, of which every fourth is measured and driven."""
    return qef.examples.chain(n // 2)


def membrane(n: int) -> qef.Problem:
    """A mode of Q = 1e9 among spectators, each with its own bath, in one loop with a cavity and a delay."""
    return experiments.membrane(membrane_spectators(n))


def membrane_size(spectators: int) -> int:
    return 7 + 2 * spectators


def membrane_spectators(n: int) -> int:
    return (n - membrane_size(0)) // 2


FAMILIES: dict[str, Callable[[int], qef.Problem]] = {
    "dense": dense,
    "few ports": few_ports,
    "chain": chain,
    "membrane": membrane,
}
