"""The parameters of a given structure, against `design` and general optimisers."""

import numpy as np
import pytest
import scipy.optimize
from bench.experiments import particle

import qefcontrol as qef

PARTICLE = particle()
FILTER = {"frequency": 1.0, "width": 0.5, "gain": 0.5, "phase": 1.0}


@pytest.mark.parametrize("theta", [0, 0.078])
@pytest.mark.parametrize("problem", [PARTICLE, [particle(0.8, 0.8), particle(1.2, 0.8), particle(0.8, 1.2)]])
def test_a_general_filter_equals_design(problem, theta):
    start = {"a": [[-1, 1], [-1, -1]], "b": [[1], [0]], "c": [[-0.1, 0.1]]}
    result = qef.tune(problem, theta, qef.Controller, start)
    assert result.converged
    assert result.controller == qef.Controller(**result.parameters)
    assert result.cost == pytest.approx(qef.design(problem, theta).cost, rel=1e-6, abs=0)


def test_parameters_without_an_effect_do_not_stall_the_end_whatever_the_rounding():
    rng, least = np.random.default_rng(0), qef.lqg_cost(PARTICLE.close(qef.lqg(PARTICLE)))
    for _ in range(30):
        start = {"a": [[-1, 1], [-1, -1]], "b": [[1], [0]], "c": [[-0.1, 0.1]]}
        start = {name: x * (1 + 1e-15 * rng.normal(size=np.shape(x))) for name, x in start.items()}
        result = qef.tune(PARTICLE, 0, qef.Controller, start)
        assert result.converged
        assert result.cost == pytest.approx(least, rel=1e-7, abs=0)


def test_bounds_hold_and_the_minimum_is_that_of_nelder_mead(tmp_path):
    def build(frequency, width, gain, phase):
        assert 0.1 <= width <= 0.6
        assert frequency == 1
        return qef.bandpass(frequency, width, gain, phase)

    def rate(x):
        return qef.growth_rate(PARTICLE.close(qef.bandpass(1, *x)), 0.02).value

    result = qef.tune(
        PARTICLE, 0.02, build, FILTER, {"width": (0.1, 0.6), "frequency": (1, 1), "gain": (0, None)}
    )
    bounds = [(0.1, 0.6), (0.1, 1), (0.5, 2)]
    other = scipy.optimize.minimize(rate, [0.5, 0.5, 1], method="Nelder-Mead", bounds=bounds, tol=1e-5)
    assert result.parameters["width"] == pytest.approx(0.6, rel=1e-9, abs=0)
    assert result.rate == pytest.approx(other.fun, rel=1e-6, abs=0)
    qef.save(tmp_path / "tuned.json", result)
    assert qef.load(tmp_path / "tuned.json").parameters == result.parameters


@pytest.mark.parametrize("change", [{"gain": -0.5}, {"gain": 0, "phase": 0}, {"gain": 5, "phase": 0}])
def test_poor_starts_reach_the_optimum(change):
    result = qef.tune(PARTICLE, 0.078, qef.bandpass, FILTER | change)
    assert result.rate == pytest.approx(qef.design(PARTICLE, 0.078).rate, rel=1e-6, abs=0)


def test_a_sharp_resonance_in_radians_per_second():
    omega, model = 6.5e5, qef.Model()
    b = model.mode("b")
    model.hamiltonian(omega * b.dag() * b)
    model.bath(b, rate=1e-9 * omega, occupancy=2e5)
    model.homodyne(0.04 * omega**0.5 * b.q, efficiency=0.8)
    model.actuate(b.q, delay=2 / omega, pade_order=3)
    problem = model.problem(b.dag() * b, control_weight=400 / omega**2)
    result = qef.tune(problem, 65, qef.bandpass, {"frequency": 6.6e5, "width": 650, "gain": -1, "phase": 1})
    assert result.rate == pytest.approx(qef.design(problem, 65).rate, rel=1e-6, abs=0)


def test_a_family_of_which_one_end_is_the_worst():
    result = qef.tune(qef.Family(particle, efficiency=(0.3, 0.4)), 0.05, qef.bandpass, FILTER)
    assert result.rate == pytest.approx(qef.design(particle(efficiency=0.3), 0.05).rate, rel=2e-5, abs=0)


def fails_later(gain):
    if gain != 0.5:
        raise RuntimeError("out of range")
    return qef.bandpass(1, 1, gain, 1)


@pytest.mark.parametrize(
    ("build", "start", "bounds", "message"),
    [
        (fails_later, {"gain": 0.5}, None, "build raised RuntimeError at gain=.*out of range"),
        (qef.bandpass, FILTER | {"width": -1}, None, "build raised ModelError .* must be positive"),
        (qef.bandpass, FILTER | {"colour": 1}, None, "unexpected keyword argument 'colour'"),
        (
            lambda gain: qef.bandpass([1] * (1 + (gain != 0.5)), 1, gain, 1),
            {"gain": 0.5},
            None,
            "keep its order",
        ),
        (
            lambda gain: qef.bandpass(1, 1, gain, records=[1, 1]),
            {"gain": 0.5},
            None,
            "build takes 2 measurements",
        ),
        (lambda gain: None, {"gain": 0.5}, None, "result of build"),
        (qef.bandpass, FILTER, {"width": (1, 2)}, "width=0.5, outside its bounds 1 to 2"),
        (qef.bandpass, FILTER, {"width": (2, 1)}, "range of width is empty"),
        (qef.bandpass, FILTER, {"width": 1}, "must be a pair"),
        (qef.bandpass, FILTER, {"widht": (0, 1)}, "bounds names widht"),
        (qef.bandpass, {}, None, "at least one parameter"),
        (qef.bandpass, [1, 1, 1], None, "start must be a dict"),
    ],
)
def test_bad_input_is_named(build, start, bounds, message):
    with pytest.raises(qef.ModelError, match=message):
        qef.tune(PARTICLE, 0.02, build, start, bounds)


def test_an_error_of_build_on_the_way_from_an_unstable_start_is_raised():
    def build(gain):
        if -0.5 < gain < 0:
            raise RuntimeError("out of range")
        return qef.bandpass(1, 0.5, gain, 1)

    # The negated start needs none of those gains.
    assert qef.tune(PARTICLE, 0.02, build, {"gain": 0.5}).converged
    with pytest.raises(qef.ModelError, match=r"build raised RuntimeError .*out of range"):
        qef.tune(PARTICLE, 0.02, build, {"gain": -0.5})


@pytest.mark.parametrize("start", [{"gain": 0, "phase": 1}, {"gain": 0.5, "phase": 1e-14}])
@pytest.mark.parametrize("unit", [1e-12, 1e-8, 1e6])
def test_a_start_is_judged_by_its_effect_and_not_by_its_size(start, unit):
    """A zero gain hides the phase, which is not zero for that. A residue of round-off is, in any unit."""

    def build(gain, lag):
        return qef.bandpass(1, 0.5, gain, lag / unit)

    bounds = {"lag": (-4 * unit, 4 * unit)} if start["gain"] else None
    result = qef.tune(PARTICLE, 0.02, build, {"gain": start["gain"], "lag": unit * start["phase"]}, bounds)
    plain = qef.tune(PARTICLE, 0.02, qef.bandpass, FILTER, {"frequency": (1, 1), "width": (0.5, 0.5)})
    assert result.converged
    assert result.rate == pytest.approx(plain.rate, rel=1e-6, abs=0)
