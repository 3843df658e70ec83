"""Admissibility over all frequencies."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import literal
import qefcontrol as qef
from problems import CASES, case_system


def lines(frequencies, widths, peaks):
    """Independent classical lines with one output each, whose gains |F|² peak near `peaks`."""
    A = scipy.linalg.block_diag(*([[-g, w], [-w, -g]] for w, g in zip(frequencies, widths, strict=True)))
    B = scipy.linalg.block_diag(*([[2 * g * np.sqrt(p)], [0]] for g, p in zip(widths, peaks, strict=True)))
    return qef.System.classical(A, B, np.eye(len(A))[::2])


@pytest.mark.parametrize("name", CASES)
def test_stored_thresholds(name):
    assert qef.risk_threshold(case_system(name)) == pytest.approx(
        CASES[name]["lqg"]["threshold"], rel=1e-9, abs=0
    )


@pytest.mark.parametrize("name", ["amplifier", "singular_psi", "observer"])
def test_the_load_is_the_supremum_over_frequency(name):
    system, theta = case_system(name), CASES[name]["lqg"]["theta"]
    grid = np.linspace(0, 4, 801)
    top = grid[np.argmax([literal.load(system, theta, frequency) for frequency in grid])]
    peak = scipy.optimize.minimize_scalar(
        lambda frequency: -literal.load(system, theta, frequency),
        bounds=(top - 0.01, top + 0.01),
        options={"xatol": 1e-9},
    )
    assert qef.growth_rate(system, theta).load == pytest.approx(-peak.fun, rel=1e-9, abs=0)


@pytest.mark.parametrize("quality", [1, 1e9])
@pytest.mark.parametrize("occupancy", [1e-9, 1e-3, 1, 1e6])
def test_a_warm_cavity_has_its_closed_form(occupancy, quality):
    model = qef.Model()
    a = model.mode("a")
    model.hamiltonian(a.dag() * a)
    model.bath(a, rate=1 / quality, occupancy=occupancy)
    expected = np.log1p(1 / occupancy) / (4 * quality)
    assert qef.risk_threshold(model.plant().open_loop()) == pytest.approx(expected, rel=1e-8, abs=0)


@pytest.mark.parametrize("offset", [0.003, 0.05, 0.2, 0.4])
@pytest.mark.parametrize("heights", [(1, 1.0001), (1.0001, 1), (1, 1.01)])
def test_the_higher_of_two_peaks_within_one_spacing(offset, heights):
    frequencies = 1, 1 + offset * 1e-4
    alone = [qef.risk_threshold(lines([w], [1e-4], [h])) for w, h in zip(frequencies, heights, strict=True)]
    assert qef.risk_threshold(lines(frequencies, [1e-4] * 2, heights)) == pytest.approx(
        min(alone), rel=1e-8, abs=0
    )


@pytest.mark.parametrize("excess", [1e-2, 1e-5, 1e-8])
def test_a_line_that_adds_nothing_to_the_rate_still_limits_theta(excess):
    system = lines([0.5, 1.0, 1 + 3e-12], [0.5, 1e-11, 2e-11], [0.3, 0.9, 1.0])
    threshold = qef.risk_threshold(system)
    assert threshold == pytest.approx(1.0, rel=1e-4, abs=0)
    with pytest.raises(qef.InadmissibleError):
        qef.growth_rate(system, threshold * (1 + excess), rtol=1e-3)
    assert qef.growth_rate(system, threshold * (1 - excess), rtol=1e-3).load == pytest.approx(
        1 - excess, abs=1e-9
    )


def test_two_eigenvalues_that_cross_together_are_caught():
    system = qef.System.classical(-np.eye(2), np.eye(2), np.eye(2))
    for kernel in ("auto", "spectral", "block"):
        with pytest.raises(
            qef.InadmissibleError, match=r"theta=1\.5 is above .* threshold 1 \(peak at"
        ) as caught:
            qef.growth_rate(system, 1.5, kernel=kernel)
        assert pickle.loads(pickle.dumps(caught.value)).threshold == pytest.approx(1.0, rel=1e-6, abs=0)


def test_a_pure_state_says_that_its_threshold_is_unresolved():
    system = case_system("vacuum_cavity")
    with pytest.warns(qef.AccuracyWarning, match="may be infinite"):
        bound = qef.risk_threshold(system)
    # The vacuum is an eigenstate of the cost, so the rate is θ/2 for any θ.
    assert qef.growth_rate(system, 0.9 * bound, rtol=1e-6).value == pytest.approx(
        0.45 * bound, rel=1e-6, abs=0
    )
    assert bound > 0.5


def test_a_hot_line_sets_the_threshold_although_a_cold_one_has_twice_its_gain():
    model, cavities = qef.Model(), [(1, 1e-5, 1e-3), (3, 4e-3, 100)]
    for i, (frequency, rate, occupancy) in enumerate(cavities):
        a = model.mode(f"a{i}")
        model.hamiltonian(frequency * a.dag() * a)
        model.bath(a, rate=rate, occupancy=occupancy)
    cold, hot = (rate * np.log1p(1 / occupancy) / 4 for _, rate, occupancy in cavities)
    assert hot < cold
    assert qef.risk_threshold(model.plant().open_loop()) == pytest.approx(hot, rel=1e-8, abs=0)
