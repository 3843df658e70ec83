"""Built models against the master equations that QuTiP integrates in a truncated Fock space."""

import numpy as np
import pytest
import scipy.linalg

import qefcontrol as qef

qutip = pytest.importorskip("qutip")
pytestmark = pytest.mark.filterwarnings("ignore:matplotlib not found")


def fock_modes(*levels):
    identities = [qutip.qeye(n) for n in levels]
    return [
        qutip.tensor(*identities[:j], qutip.destroy(n), *identities[j + 1 :]) for j, n in enumerate(levels)
    ]


def quadratures(*modes):
    return [(a + a.dag()) / np.sqrt(2) for a in modes] + [(a - a.dag()) / (1j * np.sqrt(2)) for a in modes]


def moments(state, *modes):
    X = quadratures(*modes)
    mean = np.array([qutip.expect(x, state).real for x in X])
    second = np.array([[qutip.expect(x * y, state).real for y in X] for x in X])
    return mean, second - np.outer(mean, mean)


def assert_same_steady_state(model, state, *modes):
    found = qef.covariance(model.plant().open_loop())
    np.testing.assert_allclose(found, moments(state, *modes)[1], rtol=0, atol=1e-6)


def test_squeezed_warm_cavity_with_every_kind_of_channel():
    def energy(a):
        return 0.7 * a.dag() * a + (0.1 + 0.15j) * a * a + (0.1 - 0.15j) * a.dag() ** 2

    def channels(a):
        return 0.4 * a + 0.2j * a.dag(), (0.3 + 0.4j) * a - 0.1 * a.dag(), 0.5 * a

    model = qef.Model()
    a = model.mode("a")
    model.hamiltonian(energy(a))
    model.bath(a, rate=0.3, occupancy=0.6)
    lost, first, second = channels(a)
    model.dissipate(lost)
    model.homodyne(first, angle=0.4, efficiency=0.7)
    model.heterodyne(second, efficiency=0.6)

    (f,) = fock_modes(40)
    state = qutip.steadystate(energy(f), [np.sqrt(0.3 * 1.6) * f, np.sqrt(0.3 * 0.6) * f.dag(), *channels(f)])
    assert_same_steady_state(model, state, f)

    covariance = qef.covariance(model.plant().open_loop())
    for observable in (energy, lambda x: x * x.dag(), lambda x: x * x + x + 2):
        assert model.expect(observable(a), covariance) == pytest.approx(
            qutip.expect(observable(f), state), rel=1e-6, abs=0
        )


def test_two_coupled_modes():
    def energy(a, b):
        exchange = 0.3 * np.exp(0.5j) * a.dag() * b + 0.08 * a * b
        return 0.9 * a.dag() * a + b.dag() * b + exchange + exchange.dag()

    model = qef.Model()
    a, b = model.mode("a"), model.mode("b")
    model.hamiltonian(energy(a, b))
    model.bath(a, rate=1.0)
    model.bath(b, rate=0.2, occupancy=0.1)

    f, g = fock_modes(6, 7)
    state = qutip.steadystate(energy(f, g), [f, np.sqrt(0.22) * g, np.sqrt(0.02) * g.dag()])
    assert_same_steady_state(model, state, f, g)


def test_viscous_bath_is_brownian_motion_with_the_least_position_diffusion():
    rate, occupancy = 0.4, 0.5
    model = qef.Model()
    b = model.mode("b")
    model.hamiltonian(b.dag() * b)
    model.bath(b, rate, occupancy, damping="viscous")

    # The Caldeira-Leggett form, written with commutators and no Lindblad operator.
    (f,) = fock_modes(40)
    q, p = quadratures(f)
    by_q, by_p = (qutip.spre(x) - qutip.spost(x) for x in (q, p))
    force = rate * (occupancy + 0.5 + np.sqrt(occupancy * (occupancy + 1)))
    generator = qutip.liouvillian(f.dag() * f) - 0.5j * rate * by_q * (qutip.spre(p) + qutip.spost(p))
    generator -= force / 2 * by_q * by_q + rate**2 / (8 * force) * by_p * by_p
    assert_same_steady_state(model, qutip.steadystate(generator), f)


@pytest.mark.parametrize("transmission", [1.0, 0.6])
def test_cascade_obeys_the_one_way_master_equation(transmission):
    def energy(a, b):
        return 0.03j * (a * a - a.dag() ** 2) + 0.3 * b.dag() * b

    model = qef.Model()
    a, b = model.mode("source"), model.mode("target")
    model.hamiltonian(energy(a, b))
    model.homodyne(model.cascade(a, 0.8 * np.exp(0.6j) * b, transmission=transmission), efficiency=0.5)

    f, g = fock_modes(8, 10)
    c1, c2 = f, 0.8 * np.exp(0.6j) * g
    # [c₂†, c₁ρ] + [ρc₁†, c₂]
    feed = qutip.spre(c2.dag() * c1) - qutip.sprepost(c1, c2.dag())
    feed += qutip.spost(c1.dag() * c2) - qutip.sprepost(c2, c1.dag())
    state = qutip.steadystate(qutip.liouvillian(energy(f, g), [c1, c2]) - np.sqrt(transmission) * feed)
    assert_same_steady_state(model, state, f, g)


def test_actuator_displaces_the_state_as_its_hamiltonian_does():
    def drive(a):
        return (0.3 + 0.5j) * a + (0.3 - 0.5j) * a.dag()

    model = qef.Model()
    a = model.mode("a")
    model.hamiltonian(0.6 * a.dag() * a)
    model.dissipate(a)
    model.actuate(drive(a))
    plant = model.plant()

    (f,) = fock_modes(20)
    mean, _ = moments(qutip.steadystate(0.6 * f.dag() * f + 0.7 * drive(f), [f]), f)
    np.testing.assert_allclose(-np.linalg.solve(plant.A, plant.E @ [0.7]), mean, atol=1e-8)


def test_kalman_filter_follows_the_stochastic_master_equation():
    angle, efficiency, step = 0.7, 0.6, 2e-3

    def energy(a):
        return 0.5 * a.dag() * a + 0.1 * (a * a + a.dag() ** 2)

    def channel(a):
        return a + 0.5 * a.dag()

    model = qef.Model()
    a = model.mode("a")
    model.hamiltonian(energy(a))
    model.bath(a, rate=0.5, occupancy=0.8)
    model.homodyne(channel(a), angle=angle, efficiency=efficiency)
    plant = model.plant()
    kalman = qef.kalman(plant)

    f = qutip.destroy(26)
    times = step * np.arange(4001)
    result = qutip.smesolve(
        energy(f),
        qutip.fock_dm(26, 0),
        times,
        c_ops=[np.sqrt(0.9) * f, np.sqrt(0.4) * f.dag(), np.sqrt(1 - efficiency) * channel(f)],
        sc_ops=[np.sqrt(efficiency) * np.exp(-1j * angle) * channel(f)],
        e_ops=quadratures(f),
        ntraj=1,
        seeds=1,
        options={
            "dt": step,
            "method": "platen",
            "store_measurement": "start",
            "store_final_state": True,
            "progress_bar": False,
        },
    )
    conditional = moments(result.final_state, f)[1]
    np.testing.assert_allclose(kalman.covariance, conditional, rtol=0, atol=1e-3)
    assert np.abs(qef.covariance(plant.open_loop()) - conditional).max() > 0.1

    # Fed with QuTiP's current, the filter finds QuTiP's means, which fixes the record's sign and scale.
    propagator = scipy.linalg.expm(step * (plant.A - kalman.gain @ plant.C))
    estimates = [np.zeros(2)]
    for current in np.ravel(result.measurement).real:
        estimates.append(propagator @ (estimates[-1] + kalman.gain[:, 0] * current * step))
    found, expected = np.array(estimates)[3000:], np.transpose(result.expect).real[3000:]
    assert np.linalg.norm(found - expected) < 0.01 * np.linalg.norm(expected)


@pytest.mark.parametrize(("r", "occupancy"), [(0.35, 0.0), (0.0, 0.4), (0.25, 0.2)])
def test_squeezed_and_thermal_light(r, occupancy):
    def energy(a):
        return 0.4 * a.dag() * a + 0.05 * (a * a + a.dag() ** 2)

    model = qef.Model()
    a = model.mode("a")
    model.hamiltonian(energy(a))
    model.homodyne(np.exp(0.2j) * a, 1.0, 0.7, squeezing=r, squeezing_angle=0.6, occupancy=occupancy)

    # A bath in the state S ρ S†, where ρ is thermal, damps S c S† as a thermal one damps c.
    (f,) = fock_modes(30)
    c = np.exp(0.2j) * f
    squeezed = np.cosh(r) * c + np.exp(2j * 0.6) * np.sinh(r) * c.dag()
    channels = [np.sqrt(occupancy + 1) * squeezed, np.sqrt(occupancy) * squeezed.dag()]
    assert_same_steady_state(model, qutip.steadystate(energy(f), channels), f)
    # Without a Hamiltonian the cavity takes on the light's state, which confirms the angle of that bath.
    read = (c * np.exp(-0.6j) + c.dag() * np.exp(0.6j)) ** 2
    assert qutip.expect(read, qutip.steadystate(0 * f, channels)) == pytest.approx(
        (2 * occupancy + 1) * np.exp(-2 * r), rel=1e-5, abs=0
    )
