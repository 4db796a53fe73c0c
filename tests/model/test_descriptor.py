"""Descriptor systems against closed forms, the literature, and their own resolvents."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from collocation import collocation_roots
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import lambertw

import tdsjax as tds
from tdsjax.model.system import form_of

randoms = st.integers(0, 2**32 - 1).map(np.random.default_rng)

# x' = A x + B u(t - 5), y = x + D1 u(t - 2.5) + D2 u(t - 5), u = K y, from TDS-CONTROL's examples.
A = np.array([[-0.08, -0.03, 0.2], [0.2, -0.04, -0.005], [-0.06, 0.2, -0.07]])
B, D1, D2 = np.array([[-0.1, -0.2, 0.1], [3, 4, 1], [0.4, -0.4, -0.4]])[..., None]
K = np.array([[0.0409, 0.0612, 0.3837]])
ABSCISSA, ESSENTIAL = -0.0252548621, -0.0308563642


def loop():
    matrices = np.zeros((3, 7, 7))
    matrices[0] = np.block([[A, 0 * A, 0 * B], [np.eye(3), -np.eye(3), 0 * B], [0 * K, K, -1]])
    matrices[1, 3:6, 6:], matrices[2, :6, 6:] = D1, np.vstack([B, D2])
    return np.diag([1.0, 1, 1, 0, 0, 0, 0]), matrices


def coordinates(random, size, decades=6):
    """Dense, in units that are far apart."""
    left, right = np.linalg.qr(random.normal(size=(2, size, size)))[0]
    units = 10.0 ** random.uniform(-decades, decades, (2, size))
    return units[0, :, None] * left, right * units[1]


def random_model(random, states, algebraic):
    size = states + algebraic
    matrices = random.normal(size=(2, size, size)) / size
    matrices[0] -= 2 * np.eye(size)
    return np.diag(1.0 * (np.arange(size) < states)), matrices


def test_a_loop_with_delayed_feedthrough_written_in_three_ways():
    E, matrices = loop()
    left, right = coordinates(np.random.default_rng(0), 7)
    late = {"B_delays": [5], "D_delays": [2.5, 5]}
    plant = tds.descriptor(np.eye(3), [A], [0], [B], np.eye(3), [D1, D2], **late)
    for closed in (
        tds.descriptor(E, matrices, [0, 2.5, 5]),
        tds.descriptor(left @ E @ right, left @ matrices @ right, [0, 2.5, 5]),
        plant.feedback(K, sign=1),
    ):
        assert tds.spectral_abscissa(closed) == pytest.approx(ABSCISSA, abs=1e-10)
        assert tds.essential_abscissa(closed) == pytest.approx(ESSENTIAL, abs=1e-10)
        assert tds.is_strongly_stable(closed)


def test_an_input_delay_as_an_algebraic_equation_is_lambert_s():
    left, right = coordinates(np.random.default_rng(1), 2)
    E, now, late = left @ np.array([[[1, 0], [0, 0]], [[0, 1], [0, -1]], [[0, 0], [-1, 0]]]) @ right
    plant = tds.descriptor(E, [now, late], [0, "tau"], tau=1.0)
    taus = np.array([0.5, 1.0, 2.0])
    roots = lambertw(-taus) / taus
    found = jax.vmap(jax.value_and_grad(lambda tau: tds.spectral_abscissa(plant.at(tau=tau))))(taus)
    np.testing.assert_allclose(found, [roots.real, (-(roots**2) / (1 + taus * roots)).real])
    assert tds.essential_abscissa(plant) == -np.inf


@settings(max_examples=8)
@given(randoms, st.integers(0, 5), st.integers(1, 3), st.booleans())
def test_the_transfer_is_the_resolvent(random, states, algebraic, is_neutral):
    E, matrices = random_model(random, states, algebraic)
    matrices[1, states:, states:] *= is_neutral
    b, c, d = (random.normal(size=x) for x in ((len(E), 2), (3, len(E)), (3, 2)))
    left, right = coordinates(random, len(E))
    model = left @ E @ right, left @ matrices @ right, [0, "tau"], left @ b, [c @ right], d
    block, s = tds.descriptor(*model, C_delays=[0.3], tau=0.7), 0.2 + 1.5j
    states = np.linalg.solve(s * E - matrices[0] - matrices[1] * np.exp(-0.7 * s), b)
    with jax.disable_jit():
        np.testing.assert_allclose(block(s), np.exp(-0.3 * s) * c @ states + d, atol=1e-11)


@settings(max_examples=20)
@given(randoms, st.integers(1, 8), st.integers(1, 4), st.booleans(), st.booleans())
def test_a_higher_index_and_a_singular_pencil_are_named(random, states, extra, is_singular, ports):
    E, matrices = random_model(random, states, extra)
    matrices[:, -1, 0 if is_singular else states :] = 0
    left, right = coordinates(random, len(E))
    vectors = [np.ones(len(E))] * 2 * ports
    with pytest.raises(tds.TdsError, match="pencil is singular" if is_singular else "higher index"):
        tds.descriptor(left @ E @ right, left @ matrices @ right, [0, "tau"], *vectors)


@settings(max_examples=20)
@given(randoms, st.integers(0, 3))
def test_units_do_not_change_the_number_of_states(random, algebraic):
    size = 12
    chain = np.eye(size, k=1) + np.eye(size, k=-1)
    has_mass = np.arange(size) >= algebraic
    E = (4 * np.eye(size) + chain) * np.outer(has_mass, has_mass)
    rows, columns = 10.0 ** random.uniform(-9, 9, (2, size))
    units = np.outer(rows, columns)
    matrices = units * [chain - 3 * np.eye(size), 0.5 * np.eye(size)]
    form = form_of(tds.descriptor(units * E, matrices, [0, 1.0]))
    assert form.coefs.shape[-1] - form.algebraic == size - algebraic


def test_rounding_in_place_of_the_zeros_of_e_is_no_mass():
    E, matrices = loop()
    noisy = E + 1e-16 * np.random.default_rng(0).normal(size=E.shape)
    plant = tds.descriptor(noisy, matrices, [0, 2.5, 5])
    assert tds.spectral_abscissa(plant) == pytest.approx(ABSCISSA, abs=1e-10)


def test_a_loop_through_an_algebraic_path_can_be_ill_posed():
    E, matrices = random_model(np.random.default_rng(0), 5, 2)
    ones = np.ones(7)
    direct = -ones[5:] @ np.linalg.solve(matrices[0, 5:, 5:], ones[5:])
    with pytest.raises(tds.TdsError, match="ill posed"):
        tds.descriptor(E, matrices, [0, 1.0], ones, ones).feedback(1 / direct, sign=1)


def test_a_traced_e_that_is_singular_says_so():
    def value(E):
        return tds.descriptor(E, [-np.eye(2)], [0])(1.0)

    np.testing.assert_allclose(jax.jit(value)(np.diag([1, 1e-20])), np.diag([2, 1]))
    with pytest.warns(tds.UncertifiedWarning, match="singular and traced"):
        assert np.isnan(jax.jit(value)(np.ones((2, 2)))).all()


def test_a_chain_is_not_run_in_rewritten_unknowns():
    first, second = np.diag([0, 0, 1, 0, 0]), np.diag([1, 1, 0, 0, 0])  # five states in all
    plant = tds.system(lambda s: s**2 * second + s * first + np.eye(5) + 0.1)
    with pytest.raises(tds.TdsError, match="algebraic"):
        tds.simulate(plant, np.ones(5), np.linspace(0, 1, 3), links=8)


def skewed(random, size, decades):
    left, right = np.linalg.qr(random.normal(size=(2, size, size)))[0]
    return left * np.logspace(0, -decades, size) @ right


def rightmost(E, matrices, tau, states):
    """By collocation. Times s + 50, the algebraic rows are neutral, with more roots at -50."""
    coefs = np.stack([-matrices, [E, 0 * E]], axis=1)
    coefs[:, :, states:] = np.stack([50 * coefs[:, 0, states:], coefs[:, 0, states:]], axis=1)
    return collocation_roots(coefs, [0, tau], 30)[0].real


@pytest.mark.slow
@settings(max_examples=25)
@given(randoms, st.sampled_from([0, 2, 3, 4]))
def test_an_abscissa_is_right_or_warns_however_poor_the_coordinates(random, decades):
    E, matrices = random_model(random, 5, 1)
    matrices[1, :5] *= 10
    left, right = coordinates(random, 6, 8)
    left, right = left @ skewed(random, 6, decades), skewed(random, 6, decades) @ right
    with warnings.catch_warnings(record=True, action="always") as doubts:
        found = tds.spectral_abscissa(
            tds.descriptor(left @ E @ right, left @ matrices @ right, [0, 1.0])
        )
    assert (doubts and decades > 2) or found == pytest.approx(
        rightmost(E, matrices, 1, 5), abs=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("algebraic", [0, 2])
def test_a_margin_and_a_chart_in_poor_coordinates(algebraic):
    random, states = np.random.default_rng(0), 6 - algebraic
    E, matrices = random_model(random, states, algebraic)
    matrices[1] -= 3 * E
    left, right = coordinates(random, 6)
    left, right = left @ skewed(random, 6, 2), skewed(random, 6, 2) @ right
    mass, now, late = left @ np.stack([E, *matrices]) @ right
    margin = float(tds.delay_margin(tds.descriptor(mass, [now, late], [0, "tau"]), "tau"))
    assert rightmost(E, matrices, margin, states) == pytest.approx(0, abs=1e-7)
    assert rightmost(E, matrices, 0.9 * margin, states) < 0

    plant = tds.system(lambda s, k, tau: s * mass - now - k * late * jnp.exp(-s * tau))
    chart = tds.chart(plant, {"k": np.linspace(0.5, 1, 20), "tau": np.linspace(0.5, 2, 20)})
    assert chart.certified.all()
    assert chart.abscissa[-1, -1] == pytest.approx(rightmost(E, matrices, 2, states), abs=1e-7)


def test_pickles():
    E, matrices = loop()
    for ports in ([], [np.ones(7)] * 2):
        model = tds.descriptor(E, matrices, [0, "tau", 5], *ports, tau=2.0)
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(model))(1j), model(1j))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"E": np.eye(3)}, "E has the shape"),
        ({"E": [[1, 0], [0, jnp.nan]]}, "NaN"),
        ({"E": "E"}, "E is not an array"),
        ({"delays": [0, 1]}, "1 matrices and 2 delays"),
        ({"B": [1, 0]}, "both B and C"),
        ({"delays": ["D"], "D": 1.0}, r"at\(D="),
        ({"B": [1, 0, 0], "C": [1, 0]}, "B has the shape"),
        ({"B": [1, 0], "C": [1, 0], "D": [1, 2]}, "D has the shape"),
        ({"B": np.ones((2, 2, 1)), "C": [1, 0]}, "B_delays"),
        ({"B": [[1, 0]], "C": [1, 0], "B_delays": [-1]}, "negative delay"),
        (
            {"delays": ["tau"], "B": [1, 0], "C": [1, 0], "tau": -1, "E": np.eye(2)},
            "negative delay",
        ),
        ({"B": [1, 0], "C": [1, 0], "k": 1.0}, "k"),
    ],
)
def test_bad_input_is_named(changes, cause):
    model = {"E": np.diag([1, 0]), "matrices": [-np.eye(2)], "delays": [0]}
    with pytest.raises(tds.TdsError, match=cause):
        tds.descriptor(**model | changes)
