import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tdsjax as tds
from tdsjax.model.periodic.form import periodic_form
from tdsjax.model.system import fingerprint


def pulsed(t, T, duty=0.3, k=2.0):
    return -1.0, jnp.where(t % T < duty * T, -k, 0.0)


@pytest.fixture(scope="module")
def plant():
    return tds.periodic(pulsed, [0, "T"], period="T", breaks=["duty"], T=2.0)


def test_it_is_a_system_with_parameters_leaves_and_pickles(plant):
    assert plant.at(k=3).params == {"T": 2.0, "duty": 0.3, "k": 3.0}
    assert jax.tree.leaves(plant) == [2.0, 0.3, 2.0]
    copy = pickle.loads(pickle.dumps(plant.at(k=3)))
    assert fingerprint(copy) == fingerprint(plant.at(k=3)) != fingerprint(plant)
    form = periodic_form(copy)
    assert form.multiples == (0, 1)
    assert form.matrices(0.5).tolist() == [[[-1.0]], [[-3.0]]]


def test_delays_period_and_breaks_may_be_formulas_and_functions():
    def teeth(t, count, rpm):
        return [sum(jnp.cos(count * rpm * jnp.pi / 30 * t) for _ in range(count))] * 3

    system = tds.periodic(
        teeth,
        [0, "60 / (count rpm)", lambda τ=0.5: 2 * τ],
        period="60 / (count rpm)",
        breaks=lambda share: [1, share, 0, share],
        count=2,
        share=0.25,
    )
    form = periodic_form(system.at(rpm=10.0))
    assert (form.period, form.delays.tolist()) == (3.0, [0.0, 3.0, 1.0])
    assert (form.breaks.tolist(), form.multiples) == ([1, 0.25, 0, 0.25], (0, 1, None))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"T": 0.0}, "period is 0"),
        ({"T": -1.0}, "period is -1"),
        ({"duty": 1.5}, "break 1.5 lies outside the period"),
        ({"duty": -0.1}, "outside the period"),
    ],
)
def test_bad_values_are_refused_by_name(plant, values, message):
    with pytest.raises(tds.TdsError, match=message):
        periodic_form(plant.at(**values))


@pytest.mark.parametrize(
    ("function", "delays", "message"),
    [
        (lambda t: [[0, 1], [-1e8 - 1e4 * jnp.cos(t), 0]], [0], "not periodic"),
        (lambda t: (np.eye(2), np.eye(3)), [0, 1], r"shapes \(2, 2\), \(3, 3\)"),
        (lambda t: (1.0, 2.0, 3.0), [0, 1], "3 matrices and 2 delays"),
        (lambda t: 1.0 if t < 1 else 0.0, [0], "on t or on a parameter. Use jnp.where"),
        (lambda t: (1.0, 2.0), [0, -1], "negative"),
        (lambda t: (1.0, 2.0), [0, "2 s"], "Laplace"),
        (lambda t: (1.0, 2.0), [0, None], "A delay is None"),
        (lambda: 1.0, [0], "takes no time"),
        ("cos(t)", [0], "cannot be made from str"),
    ],
)
def test_bad_models_are_refused_by_name(function, delays, message):
    with pytest.raises(tds.TdsError, match=message):
        tds.periodic(function, delays, period=6.28)


@pytest.mark.parametrize(
    "ask",
    [
        lambda x: tds.roots(x, n=2),
        tds.essential_abscissa,
        tds.is_strongly_stable,
        tds.deflate,
        tds.equilibrium,
        lambda x: tds.stability_radius(x, {"k": 1.0}),
        lambda x: tds.stability_region(x, {"k": (1, 3), "T": (1, 3)}),
        tds.commensurate_approximation,
        lambda x: x(1j),
        tds.chain_approximation,
        lambda x: tds.track_roots(x, "k", [1.0, 2.0]),
    ],
)
def test_what_needs_a_characteristic_function_says_so(plant, ask):
    with pytest.raises(tds.TdsError, match="a periodic system has none"):
        ask(plant)
