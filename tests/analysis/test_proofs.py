"""A proof of stability under drift is never wrong, is nearly exact with one loop, and says where it does not apply."""

import itertools
import pickle

import numpy as np
import pytest
from bench import experiments, proof_campaign
from bench.unstable_members import Members

import qefcontrol as qef
from variations import oscillators


def proof(family, controller, **options):
    return qef.robustness(family, controller, 0.0, samples=1, **options)


def pair(springs=(), unit=1.0, **actuator):
    rows = [(1.0, 1e-3, 5.0, 1.0), (1.4, 1e-5, 20.0, 0.0)]
    return oscillators(rows, [0.5, 0.2], [1, 0.4], 0.8, 1.0, springs=springs, unit=unit, **actuator)


def test_a_member_is_the_model_with_its_frequencies_moved():
    shifts = np.array([1e-3, -2e-3, 5e-4])
    nominal, moved = experiments.membrane(3), experiments.membrane(3, drift=shifts)
    before, after = (np.sort(np.abs(np.diagonal(each.plant.A, 5)[:4])) for each in (nominal, moved))
    family = qef.Family.drifting(nominal, 3e-3, gain=(0.5, 1.5))
    member = family(shift=after / before - 1, gain=1.2).plant
    assert family.nominal is nominal
    # The model's dampings follow its frequencies, which is a change of 1e-9 at most.
    assert np.abs(member.A - moved.plant.A).max() < 1e-8 < np.abs(nominal.plant.A - moved.plant.A).max()
    assert np.array_equal(member.E, 1.2 * nominal.plant.E)


def test_a_normal_mode_moves_alone_and_the_member_stays_physical():
    nominal = pair(springs=[0.3])
    poles = np.linalg.eigvals(nominal.plant.A)
    poles = poles[poles.imag > 0][np.argsort(poles.imag[poles.imag > 0])]
    member = qef.Family.drifting(nominal, 0.2)(shift=[0.2, -0.1]).plant
    expected = poles + 1j * poles.imag * [0.2, -0.1]
    assert np.abs(expected[:, None] - np.linalg.eigvals(member.A)).min(axis=1).max() < 1e-13
    assert member.residual < 1e-12


def test_the_shift_may_depend_on_the_frequency_and_the_family_still_pickles():
    family = qef.Family.drifting(pair(), lambda frequency: 0.01 * (frequency > 1.2))
    assert family.bounds["shift"][1].tolist() == [0, 0.01]
    assert pickle.loads(pickle.dumps(family)) == family


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"shift": -0.1}, "shift is a share"),
        ({"shift": 1.0}, "shift is a share"),
        ({"shift": [0.1] * 3}, "one for each resonance"),
        ({"shift": lambda frequency: np.nan}, r"shift\(1\) must be finite"),
        ({"shift": 0.1, "gain": (0, 1)}, "gain must be a pair"),
        ({"shift": 0.1, "gain": 1.1}, "gain must be a pair"),
        ({"shift": 0.1, "problem": experiments.integrators(2, 1.0)}, "no resonance"),
        ({"shift": 0.1, "problem": None}, "problem must be a Problem"),
    ],
)
def test_nonsense_is_refused(arguments, message):
    with pytest.raises(qef.ModelError, match=message):
        qef.Family.drifting(**{"problem": pair()} | arguments)


@pytest.mark.parametrize("unit", [1.0, 2e6])
@pytest.mark.parametrize(("dt", "springs"), [*itertools.product([0.0, 0.05], [(), [0.1]]), (0.3, [0.1])])
def test_one_drifting_mode_is_proven_up_to_its_drift_margin(unit, dt, springs):
    problem = pair(springs, unit, delay=0.3)
    controller = qef.lqg(problem).discretize(dt / unit) if dt else qef.lqg(problem)
    margins = qef.stability_margins(problem, controller)

    def found(share):
        def shift(frequency):
            return share * margins.drift * np.isclose(frequency, margins.drift_frequency, atol=0)

        return proof(qef.Family.drifting(problem, shift), controller)

    assert found(0.98).proven
    assert not (beyond := found(1.001)).proven
    assert beyond.growth > 0


@pytest.mark.parametrize("loops", [1, 2])
@pytest.mark.parametrize("dt", [0.0, 0.1])
def test_a_gain_is_proven_up_to_its_margin(loops, dt):
    model = qef.Model()
    modes = [model.mode(name) for name in "ab"]
    model.hamiltonian(
        modes[0].dag() * modes[0] + 1.3 * modes[1].dag() * modes[1] + 0.2 * modes[0].q * modes[1].q
    )
    for mode in modes[:loops]:
        model.homodyne(mode.q)
        model.actuate(mode.q, delay=0.2)
    problem = model.problem(sum(mode.dag() * mode for mode in modes), control_weight=0.3)
    controller = qef.lqg(problem).discretize(dt) if dt else qef.lqg(problem)
    high = qef.stability_margins(problem, controller).gain[1]
    families = (qef.Family.drifting(problem, 1e-6, gain=(1, share * high)) for share in (0.99, 1.001))
    assert [proof(family, controller).proven for family in families] == [True, False]


@pytest.mark.parametrize("number", range(12))
def test_a_sample_of_the_campaign_has_no_unstable_member_within_what_is_proven(number):
    verdict = proof_campaign.judge(number)
    assert not verdict.wrong
    assert verdict.proven or verdict.beyond == 1


def test_the_campaigns_search_would_notice_a_wrong_proof():
    problem = experiments.membrane(3)
    margin = qef.stability_margins(problem, controller := qef.lqg(problem)).drift
    assert Members(qef.Family.drifting(problem, 1.01 * margin), controller).find_unstable([]) is not None


def test_an_integrator_in_the_controller_is_no_obstacle():
    problem = pair()
    controller = qef.lqg(problem)
    sign = -np.sign(problem.plant.response(0.0).item().real)
    assert proof(
        qef.Family.drifting(problem, 1e-6), controller + qef.Controller(0.0, 1e-6 * sign, 1.0)
    ).proven


def test_an_undamped_mode_is_proven_over_a_wide_range():
    problem = experiments.particle()
    assert proof(qef.Family.drifting(problem, 0.3, gain=(0.5, 1.5)), qef.lqg(problem)).proven


def cascade():
    model = qef.Model()
    a, b = model.mode("a"), model.mode("b")
    model.hamiltonian(a.dag() * a + 2 * b.dag() * b)
    model.cascade(0.5 * a, b)
    model.homodyne(0.3 * b.q)
    model.actuate(a.q)
    return model.problem(a.dag() * a + b.dag() * b, control_weight=1.0)


def test_where_the_proof_does_not_apply_it_says_why():
    problem = pair()
    for family, controller, reason in [
        (
            qef.Family(experiments.particle, gain=(0.9, 1.1)),
            qef.lqg(experiments.particle()),
            "Family.drifting",
        ),
        ([problem], qef.lqg(problem), "Family.drifting"),
        (qef.Family.drifting(problem, 0.01), -qef.lqg(problem), "nominal loop is unstable"),
        (qef.Family.drifting(cascade(), 0.01), qef.lqg(cascade()), "drives another"),
    ]:
        found = proof(family, controller)
        assert not found.proven
        assert reason in found.why_unproven
        assert found.why_unproven in str(found)
    assert proof(qef.Family.drifting(cascade(), [0.01, 0]), qef.lqg(cascade())).proven


def pocket(drift):
    rows = [(1.0, 1e-9, 2e5, 0.5)] + [(w * (1 + drift), w * 1e-6, 1e5, 0) for w in (1.4807, 1.51665, 1.49318)]
    couplings = np.array([1, 0.341, 0.395, 0.228])
    return oscillators(rows, 0.04 * couplings, couplings, 0.8, 400.0)


@pytest.mark.parametrize("seed", range(3))
def test_a_narrow_pocket_of_instability_is_found(seed):
    filters = qef.bandpass(
        [1, 1.52957, 1.53263, 1.4878, 1.47827],
        [0.3, 3e-5, 1.8e-5, 2.2e-4, 2.2e-4],
        [0.03, 0.01, 0.0087, 0.0032, 0.019],
        [1.57, 3.11, 0.47, -0.31, 0.93],
    )
    assert np.linalg.eigvals(pocket(0.00849023).close(filters).A).real.max() > 0
    for family in (
        qef.Family(pocket, drift=(-0.024, 0.024)),
        qef.Family.drifting(pocket(0), [0, 0.024, 0.024, 0.024]),
    ):
        found = qef.robustness(family, filters, 0.0, samples=5, seed=seed)
        assert not found.proven
        assert np.linalg.eigvals(family(**found.parameters).close(filters).A).real.max() > 0


def test_a_design_for_many_drifting_modes_comes_out_proven():
    problem = experiments.membrane(30)
    family = qef.Family.drifting(problem, lambda frequency: 1e-3 * (abs(frequency - 1) > 0.05))
    robust = qef.design(family, 1e-4, order=4)
    assert robust.converged
    assert robust.proven
    assert robust.rate < 1.02 * qef.design(problem, 1e-4, order=4).rate
    assert [family(**each) for each in robust.problem_parameters] == list(robust.problems)
    assert Members(family, robust.controller).find_unstable([]) is None
    sizes = family.bounds["shift"][1]
    for signs in np.random.default_rng(0).choice([-1, 1], (5, len(sizes))):
        assert qef.growth_rate(family(shift=signs * sizes).close(robust.controller), 1e-4).value < robust.rate


def test_the_search_of_many_modes_crosses_the_valley_of_the_gain():
    problem = experiments.membrane(12, seed=5, delay=1.0)
    family = qef.Family.drifting(problem, 1.8e-3, gain=(0.9, 1.1))
    robust = qef.design(family, 3e-4, order=4)
    for kept, gain in itertools.product(robust.problem_parameters, (0.9, 1.1)):
        loop = family(shift=kept["shift"], gain=gain).close(robust.controller)
        assert qef.growth_rate(loop, 3e-4).value < (1 + 1e-4) * robust.rate


@pytest.mark.parametrize("power", [1, 3])
def test_a_pocket_is_found_where_near_modes_move_together_and_not_in_proportion(power):
    def make(x):
        frequencies = np.array([1.51206, 1.50787, 1.46711]) * (1 + 0.024 * x**power)
        rows = [(1.0, 1e-9, 2e5, 0.5)] + [(w, w * 1e-6, 1e5, 0) for w in frequencies]
        return oscillators(rows, [0.04, 0.012, 0.012, 0.012], [1, 0.3, 0.3, 0.3], 0.8, 400.0)

    filters = qef.bandpass([1, 1.52828], [0.3, 6e-5], [0.03, 0.005], [1.57, -2.0])
    beside = ((1.52828 - 3e-5 * np.arange(-3, 4)) / 1.51206 - 1) / 0.024
    assert max(np.linalg.eigvals(make(x ** (1 / power)).close(filters).A).real.max() for x in beside) > 0
    for seed in range(3):
        assert qef.robustness(qef.Family(make, x=(-1, 1)), filters, 0.0, samples=5, seed=seed).growth > 0


def test_other_ranges_of_the_same_members_are_only_searched():
    make, controller = qef.Family.drifting(pair(delay=0.3), 1e-6).make, qef.lqg(pair(delay=0.3))
    for bounds in {"gain": (0.9, 1.1)}, {"shift": (-1e-6, 1e-6)}, {"shift": ([0, -0.3], [0, 0])}:
        assert not (found := proof(qef.Family(make, **bounds), controller)).proven
    assert found.growth > 0


@pytest.mark.parametrize("scale", [1e-82, 1e82])
def test_extreme_units_of_the_ports_prove_nothing_false(scale):
    problem = pair(delay=0.3)
    plant, k = problem.plant, qef.lqg(problem)
    ports = {name: scale * getattr(plant, name) for name in "CDE"}
    scaled = qef.Problem(plant._replaced(**ports), problem.S, scale * problem.K)
    shift = 10 * qef.stability_margins(problem, k).drift
    found = proof(qef.Family.drifting(scaled, shift), qef.Controller(k.a, k.b / scale, k.c / scale))
    assert found.growth > 0
    assert not found.proven


def test_modes_that_overlap_are_proven():
    rows = [(1.0, 1e-2, 5.0, 1.0), (1.0, 1.05e-2, 5.0, 1.0)]
    problem = oscillators(rows, [0.5, 0.2], [1, 0.4], 0.8, 1.0, springs=[1e-4])
    family = qef.Family.drifting(problem, 1e-3)
    assert proof(family, qef.lqg(problem)).proven
    assert Members(family, qef.lqg(problem)).find_unstable([]) is None
