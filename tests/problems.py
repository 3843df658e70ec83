"""The reference cases, and seeded random problems, for all tests."""

import json
from pathlib import Path

import numpy as np

import qefcontrol as qef

_FOLDER = Path(__file__).parent / "cases"
CASES = {path.stem: json.loads(path.read_text()) for path in sorted(_FOLDER.glob("*.json"))}
SYSTEMS = CASES.pop("systems")


def case_problem(name):
    case = CASES[name]
    return qef.Problem(qef.Plant.from_energy(**case["plant"]), case["S"], case["K"])


def case_controller(name):
    """The stored LQG controller of a case."""
    return qef.Controller(**CASES[name]["lqg"]["controller"])


def case_system(name):
    """A stored system, or a case's loop closed by its LQG controller."""
    if name in SYSTEMS:
        return qef.System(*(SYSTEMS[name][key] for key in "ABC"))
    return case_problem(name).close(case_controller(name))


def random_problem(seed, n=4, m=4, r=1, d=1):
    """A dense realizable plant, often unstable, with a cross term in its cost."""
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(n, n))
    R = np.eye(n) + (root + root.T) / (4 * np.sqrt(n))
    M = rng.normal(size=(m, n)) / np.sqrt(m + n)
    angles = rng.uniform(0, np.pi, size=(r, 1))
    D = np.cos(angles) * np.eye(r, m) + np.sin(angles) * np.eye(r, m, k=m // 2)
    plant = qef.Plant.from_energy(R, M, rng.normal(size=(d, n)), D)
    S = np.vstack([np.eye(n), 0.2 * rng.normal(size=(d, n))])
    return qef.Problem(plant, S, np.vstack([np.zeros((n, d)), 0.6 * np.eye(d)]))


def relative(found, expected):
    """The error of a matrix in the Frobenius norm, relative to the expected one."""
    return np.linalg.norm(np.subtract(found, expected)) / np.linalg.norm(expected)
