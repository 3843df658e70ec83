"""With four or more fields for each output, the spectra come from the Gramians. That must change no result."""

import numpy as np
import pytest
from bench import experiments

import literal
import qefcontrol as qef
from problems import relative
from variations import I, J, lqg_loop


def driven(A, seed=0, fields=16):
    rng = np.random.default_rng(seed)
    return qef.System(A, rng.normal(size=(len(A), fields)), rng.normal(size=(2, len(A))))


def in_radians_per_second(system):
    units = 10.0 ** np.resize([-9, 4, 0, 7, -3], len(system.A))
    return qef.System(
        6.5e5 * units[:, None] * system.A / units, 806 * units[:, None] * system.B, system.C / units
    )


def cancelling(gap):
    """The difference of two nearly equal modes that the same fields drive: its Gramian is a difference of squares."""
    B = np.random.default_rng(0).normal(size=(2, 16))
    return qef.System(np.kron(np.diag([1, 1 + gap]), J - 0.1 * I), np.vstack([B, B]), np.hstack([I, -I]))


SYSTEMS = {
    "dense": lambda: driven(np.random.default_rng(1).normal(size=(6, 6)) - 3 * np.eye(6)),
    "real defective block": lambda: driven(np.eye(4, k=1) - np.eye(4)),
    "complex defective block": lambda: driven(np.kron(np.eye(3), J - 0.2 * I) + 0.3 * np.eye(6, k=2)),
    "stiff": lambda: driven(np.diag([-1e-4, -1, -1e4]) + np.eye(3, k=1)),
    "beating lines": lambda: driven(np.kron(np.diag([1, 1 + 3e-9]), J) - 1e-9 * np.eye(4)),
    # The frequencies are no doubles, and their last places are a part in 1e4 of the widths.
    "beating lines of Q = 1e12": lambda: driven(
        np.diag([2, 0, 2 + 5e-12], k=1) - np.diag([1, 0, 1], k=-1) - 1e-12 * np.eye(4)
    ),
    "cancelling modes": lambda: cancelling(1e-4),
    "membrane": lambda: lqg_loop(experiments.membrane(6)),
    "membrane in rad/s": lambda: in_radians_per_second(lqg_loop(experiments.membrane(6))),
}


@pytest.fixture(scope="module", params=SYSTEMS)
def system(request):
    system = SYSTEMS[request.param]()
    assert system.B.shape[1] >= 4 * len(system.C)
    return system


@pytest.mark.parametrize(("share", "rtol"), [(1e-6, 1e-7), (0.5, 1e-7), (0.9999, 1e-5)])
def test_the_rate_and_the_gradient_are_within_their_errors(system, share, rtol):
    theta = share * qef.risk_threshold(system)
    found, expected = (
        qef.sensitivity(system, theta, rtol=rtol, kernel=name) for name in ("auto", "spectral")
    )
    assert abs(found.value - expected.value) <= found.error + expected.error
    assert found.error <= rtol * found.value
    for name in "ABC":
        errors = getattr(found, f"{name}_error") + getattr(expected, f"{name}_error")
        assert np.linalg.norm(getattr(found, name) - getattr(expected, name)) <= errors
        assert relative(getattr(found, name), getattr(expected, name)) < 10 * rtol


@pytest.mark.parametrize(
    "name", ["dense", "real defective block", "complex defective block", "cancelling modes"]
)
def test_nodes_agree_with_the_papers_formulas(name):
    system, rule = SYSTEMS[name](), (np.geomspace(0.05, 5, 16), np.linspace(1, 2, 16))
    theta = 0.6 * qef.risk_threshold(system)
    found, (value, blocks), n = (
        qef.sensitivity(system, theta, rule=rule),
        literal.on_rule(system, theta, *rule),
        len(system.A),
    )
    assert found.value == pytest.approx(value, rel=1e-9, abs=0)
    assert relative(found.A, blocks[:n, :n]) < 1e-8
    assert relative(found.B, blocks[:n, n:]) < 1e-8
    assert relative(found.C, blocks[n:, :n]) < 1e-8


def test_far_from_the_lines_the_integrand_keeps_its_digits():
    """There −ln det Δ is θ Tr Φ, which falls as 1/λ⁶ here, while the terms of the Gramian form fall as 1/λ."""
    B = np.zeros((3, 8))
    B[-1] = np.arange(1, 9)
    system, nodes = (
        qef.System(np.eye(3, k=1) - np.diag([1, 2, 3]), B, np.eye(1, 3)),
        np.geomspace(1e3, 1e4, 16),
    )
    expected = (
        1e-3 * np.sum(B**2) * np.sum(1 / np.prod(nodes[:, None] ** 2 + [1, 4, 9], axis=1)) / (2 * np.pi)
    )
    found = qef.growth_rate(system, 1e-3, rule=(nodes, np.ones(16)))
    assert found.value == pytest.approx(expected, rel=1e-7, abs=0)


def test_the_threshold_is_where_the_kernels_begin_to_refuse(system):
    threshold = qef.risk_threshold(system)
    assert qef.growth_rate(system, (1 - 1e-5) * threshold, rtol=1e-3, kernel="spectral").value > 0
    for kernel in ("auto", "spectral"):
        with pytest.raises(qef.InadmissibleError):
            qef.growth_rate(system, (1 + 1e-5) * threshold, kernel=kernel)
