"""The ready-made problems."""

import inspect

import numpy as np
import pytest

import qefcontrol as qef
from problems import CASES

EXAMPLES = [getattr(qef.examples, name) for name in qef.examples.__all__]


@pytest.mark.parametrize("example", EXAMPLES)
def test_feedback_stabilises_the_example(example):
    problem = example()
    assert np.linalg.eigvals(problem.close(qef.lqg(problem)).A).real.max() < 0


@pytest.mark.parametrize("example", EXAMPLES)
def test_every_parameter_matters_and_is_checked_under_its_own_name(example):
    for name, parameter in inspect.signature(example).parameters.items():
        other = {"modes": 5, "delay": 2e-7}.get(name, 0.9 * (parameter.default or 1.0))
        assert example(**{name: other}) != example(), name
        with pytest.raises(qef.ModelError, match=f"^{name} must"):
            example(**{name: np.nan})


def test_cooled_oscillator_reproduces_its_reference_case():
    case = CASES["cold_oscillator"]
    frequency = case["plant"]["R"][0][0]
    problem = qef.examples.cooled_oscillator(frequency=frequency, quality=frequency / 1e-3)
    assert qef.lqg_cost(problem.close(qef.lqg(problem))) == pytest.approx(
        case["lqg"]["cost"], rel=1e-9, abs=0
    )


@pytest.mark.parametrize("lag", [{}, {"bandwidth": 5e6, "delay": 2e-7}])
def test_levitated_particle_has_the_closed_form_conditional_variance(lag):
    plant = qef.examples.levitated_particle(**lag).plant
    assert qef.kalman(plant).covariance[0, 0] == pytest.approx(0.838717, abs=5e-7)


def test_feedback_entangles_the_pair():
    problem = qef.examples.entangled_pair()
    state = qef.covariance(problem.close(qef.lqg(problem)))[:4, :4]
    # The partial transpose p₂ → −p₂ of an entangled state breaks the uncertainty relation.
    flip = np.diag([1, 1, 1, -1])
    assert np.linalg.eigvalsh(state + 1j * problem.plant.ccr).min() > 0
    assert np.linalg.eigvalsh(flip @ state @ flip + 1j * problem.plant.ccr).min() < -0.01


@pytest.mark.parametrize(("modes", "sites"), [(1, [0]), (4, [0]), (9, [0, 4, 8])])
def test_chain_is_measured_and_driven_at_every_fourth_site(modes, sites):
    plant = qef.examples.chain(modes=modes, quality=1e7).plant
    assert np.nonzero(plant.C)[1].tolist() == sites
    assert (np.nonzero(plant.E)[0] - modes).tolist() == sites
    frequencies = np.diagonal(plant.A, modes)
    np.testing.assert_allclose(frequencies / (-2 * np.diag(plant.A)[:modes]), 1e7)
