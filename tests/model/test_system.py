"""Systems as values: their parameters, their constructors, and JAX's transformations."""

import copy
import pickle
from cmath import exp

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import sympy

import tdsjax as tds
from tdsjax.model.forms import Analytic, QuasiPolynomial
from tdsjax.model.layouts import Expand
from tdsjax.model.system import fingerprint, form_of

s = 0.3 + 0.7j
A0, A1 = np.array([[0.0, 1.0], [-2.0, -0.5]]), np.array([[0.1, 0.0], [-0.4, 0.2]])


def lag(s, k=2.0, tau=0.5):
    return s + k * jnp.exp(-s * tau)


def value(plant):
    form = form_of(plant, expand=Expand.ENTRIES)
    powers = s ** np.arange(form.coefs.shape[1])
    return jnp.einsum("j,k,jk...->...", jnp.exp(-s * form.delays), powers, form.coefs)


def test_values_come_from_defaults_keywords_and_at():
    plant = tds.system(lag, k=sympy.sqrt(9))
    assert plant.at(τ=1).params == {"k": 3.0, "tau": 1.0}
    assert plant.params == {"k": 3.0, "tau": 0.5}
    assert repr(plant) == "System('lag(s, k, tau)', k=3.0, tau=0.5)"
    assert jax.tree.leaves(plant) == [3.0, 0.5]
    np.testing.assert_allclose(plant([s, 0]), [s + 3 * exp(-s / 2), 3])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: tds.system(lag, tua=1.0), "Unknown parameter 'tua'.*Did you mean tau"),
        (lambda: tds.system("s + k").at(K=1.0), "Unknown parameter 'K'"),
        (lambda: form_of(tds.system("s + k exp(-s h)", k=1)), "No value for the parameter h"),
        (lambda: tds.system("Ts + 1 + exp(-s)", T=1), "Ts is one name"),
        (lambda: tds.system(lag, k=np.nan), "k is NaN"),
        (lambda: tds.system(lag).at(tau=np.inf), "tau is NaN or infinite"),
        (lambda: tds.system("s + k", k="1"), "Give a number"),
        (lambda: tds.system(lag, k="1"), "k is '1'"),
        (lambda: tds.system(lag, k=None), "k is None"),
        (lambda: tds.system(lag, tau=np.linspace(0, 1, 5)), "tau is an array.*tds.chart"),
        (lambda: tds.system("s + exp(-s tau)", tau=[1, 2]), "tau is an array.*tds.chart"),
        (lambda: form_of(tds.system(lag).at(tau=-1)), "negative delay -1"),
        (lambda: tds.system(A0), "tds.state_space"),
        (lambda: tds.quasipolynomial([[0, 1], [1, 0]], [0]), "2 rows in coefs and 1 delays"),
        (lambda: tds.quasipolynomial([[0, 1], [1, 0]], [0, -1]), "negative delay"),
        (lambda: tds.quasipolynomial([[0, 1], [1, 0]], [0, np.nan]), "NaN"),
        (lambda: tds.quasipolynomial([[0, 1], [np.nan, 0]], [0, 1]), "NaN"),
        (lambda: tds.quasipolynomial([[0, 1], [None, 0]], [0, 1]), "NaN|numbers"),
        (lambda: tds.quasipolynomial([[1, 0], [0, 1]], [0, 1]), "advanced"),
        (lambda: tds.quasipolynomial([[0, 0]], [0]), "identically zero"),
        (lambda: tds.quasipolynomial([[0, 1], ["k", 0]], [0, 1]), "tds.system"),
        (lambda: tds.state_space([A0, np.eye(3)], [0, 1]), "shapes"),
        (lambda: tds.state_space([A0, A1], ["tau"]), "with 0 for the undelayed"),
        (lambda: tds.state_space([A0, A1], [0, "2 tau"]), "not a name"),
        (lambda: tds.state_space([A0], [0], neutral=[A1]), "neutral_delays"),
        (lambda: tds.state_space([A0, A1], [0, "h"], tau=1), "Unknown parameter"),
    ],
)
def test_bad_input_is_refused_by_cause(call, cause):
    with pytest.raises(tds.TdsError, match=cause):
        call()


def test_an_array_parameter_may_get_its_value_later():
    plant = tds.system(lambda s, K, h: s + K @ jnp.exp(-s * h))
    for size in (2, 3):
        filled = plant.at(K=[1] * size).at(h=np.arange(size))
        assert value(filled) == pytest.approx(s + sum(exp(-s * h) for h in range(size)))


def test_an_integer_is_fixed_only_where_it_shapes_the_function():
    def chain(s, n=3, k=2, mode="delayed"):
        return (s + 1) ** n + sum(k * jnp.exp(-s * j * (mode == "delayed")) for j in range(n))

    plant = tds.system(chain)
    assert jax.tree.leaves(plant) == [2.0]
    assert value(plant.at(n=1, mode="plain")) == pytest.approx(s + 3)
    power = tds.system("s^n + exp(-s)")
    assert isinstance(form_of(power.at(n=2)), QuasiPolynomial)
    assert isinstance(form_of(power.at(n=2).at(n=1.5)), Analytic)


def test_a_system_keeps_the_values_it_was_made_with():
    gains, options = np.ones(2), {"k": 1.0}

    def function(s, options=options):
        return s + options["k"] * gains.sum() * (gains @ jnp.exp(-s * np.arange(2)))

    first = tds.system(function)
    options["k"] = 2.0
    second = first.at(options=options)
    gains[:] = 2
    evaluate, unit = jax.jit(lambda plant: plant(s)), 2 * (1 + exp(-s))
    for plant, factor in [(first, 1), (second, 2), (tds.system(function), 8)]:
        assert value(plant) == pytest.approx(s + factor * unit)
        assert evaluate(plant) == pytest.approx(s + factor * unit)


def test_equal_systems_share_a_compilation_and_different_ones_do_not():
    def kind(*rows):
        return jax.tree.structure(tds.quasipolynomial(rows, [0, 1]))

    assert jax.tree.structure(tds.system(lag)) == jax.tree.structure(tds.system(lag, k=5.0))
    assert kind([2, 1], [1]) == kind([2, 1], [1]) != kind([2, 1], [2])
    assert fingerprint(tds.system(lag)) == fingerprint(tds.system(lag, k=2))
    assert fingerprint(tds.system(lag)) != fingerprint(tds.system(lag, k=2.5))


def test_a_system_passes_through_jit_vmap_and_grad():
    slopes = jax.jit(jax.grad(lambda plant: value(plant).real))(tds.system(lag)).params
    assert slopes["k"] == pytest.approx(exp(-s / 2).real)
    assert slopes["tau"] == pytest.approx((-2 * s * exp(-s / 2)).real)
    batch = jax.vmap(lambda tau: tds.system(lag).at(tau=tau))(np.arange(3))
    np.testing.assert_allclose(jax.jit(jax.vmap(value))(batch), s + 2 * np.exp(-s * np.arange(3)))


@pytest.mark.parametrize(
    "make",
    [
        lambda M, h: tds.system(lambda s: s * np.eye(2) - A0 - M * jnp.exp(-s * h)),
        lambda M, h: tds.system(lambda s, M: s * np.eye(2) - A0 - M * jnp.exp(-s * h), M=M),
        lambda M, h: tds.system(
            lambda s, p: s * np.eye(2) - A0 - p["M"] / jnp.exp(s * h), p={"M": M}
        ),
        lambda M, h: tds.state_space([A0, M], [0, h]),
        lambda M, h: tds.state_space(jnp.stack([A0, M]), jnp.array([0, h])),
        lambda M, h: tds.state_space([A0, [[M[0, 0], M[0, 1]], M[1]]], [0, "h"]).at(h=h),
    ],
)
def test_gradients_reach_the_arrays_that_a_system_was_made_from(make):
    by_matrix, by_delay = jax.jit(jax.grad(lambda *x: value(make(*x))[1, 0].real, (0, 1)))(A1, 0.7)
    np.testing.assert_allclose(by_matrix, [[0, 0], [-exp(-0.7 * s).real, 0]])
    assert by_delay == pytest.approx((-0.4 * s * exp(-0.7 * s)).real)


def test_a_table_of_coefficients():
    plant = tds.quasipolynomial(coefs=[[1, 0.1, 1], [0.4j], [0, 2]], delays=[0, "τ", 1.5], tau=2)
    expected = s**2 + 0.1 * s + 1 + 0.4j * exp(-2 * s) + 2 * s * exp(-1.5 * s)
    assert value(plant) == pytest.approx(expected) == complex(plant(s))


def test_a_large_neutral_state_space():
    A, B, H = np.random.default_rng(0).normal(size=(3, 250, 250))
    matrices = [scipy.sparse.csr_array(A), B]
    plant = tds.state_space(matrices, [0, "tau"], neutral=[H], neutral_delays=["tau"], tau=2)
    form = form_of(plant)
    assert form.neutral and form.coefs.shape == (2, 2, 250, 250)
    np.testing.assert_allclose(value(plant), s * np.eye(250) - A + (s * H - B) * exp(-2 * s))


def test_a_small_state_space_becomes_its_determinant():
    form = form_of(tds.state_space([A0, A1], [0, 1]))
    found = np.exp(-s * form.delays) @ form.coefs @ s ** np.arange(3)
    assert found == pytest.approx(np.linalg.det(s * np.eye(2) - A0 - A1 * exp(-s)))


def test_the_degree_drops_where_the_leading_coefficient_vanishes():
    assert form_of(tds.system("m s^2 + s + exp(-s)", m=0)).coefs.tolist() == [[0, 1], [1, 0]]


def test_systems_can_be_pickled_and_copied():
    matrix = A1.copy()
    plants = [tds.system(lag), tds.system("s + exp(-s tau)"), tds.state_space([matrix], ["tau"])]
    for plant in plants:
        plant = plant.at(tau=3.0)
        np.testing.assert_array_equal(value(pickle.loads(pickle.dumps(plant))), value(plant))
        assert copy.deepcopy(plant).params == plant.params
    matrix[0, 0] = 5
    with pytest.raises(tds.TdsError, match="changed"):
        pickle.loads(pickle.dumps(plant))


def test_sympy_expressions_equations_and_matrices():
    z, k, tau, lam = sympy.symbols("s k τ lambda")
    delayed, third = sympy.exp(-z * tau), sympy.Float(1 / 3)
    plant = tds.system(sympy.Eq(z**2 + 10**20 * z, -third * k * delayed), k=1, tau=2)
    assert form_of(plant).coefs.tolist() == [[0, 1e20, 1], [1 / 3, 0, 0]]
    matrix = z * sympy.eye(2) - sympy.Matrix([[0, 1], [-sympy.sqrt(k) * delayed, sympy.I]])
    np.testing.assert_allclose(
        value(tds.system(matrix, k=4, tau=1)), [[s, -1], [2 * exp(-s), s - 1j]]
    )
    assert value(tds.system(sympy.Poly(lam**2 + k, lam), k=1)) == pytest.approx(s**2 + 1)
    for bad, cause in [(k + 1, "named s"), (z + sympy.Function("G")(z), "G"), (z + abs(z), "abs")]:
        with pytest.raises(tds.TdsError, match=cause):
            tds.system(bad)
