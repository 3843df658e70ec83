"""Whether a family fails because two of its modes cross, so that the detectors miss one combination of them."""

import numpy as np

from .._base.checks import ComplexArray
from .._models.plant import Plant
from .._models.realizability import mode_indices
from .._models.resonances import Resonances, resonances

# Two modes have met if their gap is below this share of that in the nominal plant, or has changed its sign.
_MET = 0.25
# They look alike if the sine of the angle between their traces in the records is below this.
_ALIKE = 0.1


def hidden_crossing(nominal: Plant, plants: list[Plant]) -> str:
    """Return a sentence that names two such modes, or nothing. The plants are those that a design has failed on."""
    first = resonances(nominal)
    found = []
    for plant in plants:
        modes = resonances(plant)
        if plant.A.shape != nominal.A.shape or len(modes.poles) != len(first.poles) or len(modes.poles) < 2:
            continue
        # A mode is known by its shape, since its place among the frequencies changes.
        places = np.abs((first.left @ modes.right.T) * (first.right @ modes.left.T)).argmax(axis=1)
        before, after = (
            np.subtract.outer(each, each) for each in (first.poles.imag, modes.poles.imag[places])
        )
        for i, j in zip(*np.nonzero((before > 0) & (after < _MET * before)), strict=True):
            if places[i] != places[j] and _alike(nominal, first, i, j):
                found.append((abs(after[i, j]) / before[i, j], j, i, modes.poles.imag[places[[i, j]]].mean()))
    if not found:
        return ""
    _, i, j, frequency = min(found)
    return (
        f"The modes {_name(nominal, first, i)} and {_name(nominal, first, j)} cross within the range, near the "
        f"frequency {frequency:.6g}. One combination of them is then hidden from the detectors, and no controller of "
        "any order can damp it. Narrow the range, or add a detector that tells them apart."
    )


def _alike(plant: Plant, modes: Resonances, i: int, j: int) -> bool:
    """Return whether the records respond alike to the two modes, at a frequency beside both."""
    s = modes.poles[[i, j]].mean() + abs(modes.poles[i] - modes.poles[j])
    traces: ComplexArray = plant.C @ np.linalg.solve(
        s * np.eye(len(plant.A)) - plant.A, modes.right[[i, j]].T
    )
    traces /= np.linalg.norm(plant.D, axis=1, keepdims=True)
    sizes = np.linalg.norm(traces, axis=0).prod()
    return bool(sizes > 0 and abs(np.vdot(*traces.T)) ** 2 >= (1 - _ALIKE**2) * sizes**2)


def _name(plant: Plant, modes: Resonances, k: int) -> str:
    """Name a resonance by its frequency, and by the plant's mode that takes most part in it."""
    frequency = f"at {modes.poles[k].imag:.6g}"
    shares, (q, p) = np.abs(modes.right[k] * modes.left[k]), mode_indices(plant.ccr)
    if not plant.names or not (shares[q] + shares[p]).any():
        return frequency
    return f"{plant.names[np.argmax(shares[q] + shares[p])]!r} ({frequency})"
