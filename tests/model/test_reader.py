"""The form that is read from a function has the values of that function, as JAX computes them."""

import cmath
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

import tdsjax as tds
from tdsjax.model.forms import Analytic, QuasiPolynomial, Window
from tdsjax.model.layouts import Expand
from tdsjax.model.system import form_of

POINTS = np.array([0.3 + 0.7j, -0.2 + 5.1j])
A = np.array([[0.0, 1.0, 0.5], [-2.0, -1.0, 0.0], [0.3, 0.0, -3.0]])
B = np.array([[0.1, 0.0, 0.2], [-0.4, 0.3, 0.0], [0.0, 0.5, 0.1]])
WIDE = np.random.default_rng(0).normal(size=(6, 6))
EYE, HS, GAINS = np.eye(3), np.array([0.5, 1.0, 2.5]), np.array([0.3, -0.2, 0.7])
exp = jnp.exp


def value(form, s):
    """The determinant of a form, from its definition."""
    total = 0
    for row, (coefs, delay) in enumerate(zip(form.coefs, form.delays, strict=True)):
        factor = np.exp(-s * delay)
        for kernel in form.kernels[row] if form.kernels else ():
            if isinstance(kernel, Window):
                z = kernel.width * (s + kernel.shift)
                factor *= (1 - np.exp(-z)) / z
            else:
                factor *= (kernel.rate / (s + kernel.rate)) ** kernel.order
        total = total + factor * sum(coef * s**power for power, coef in enumerate(coefs))
    return np.linalg.det(np.atleast_2d(total))


def assert_same_roots(function, **params):
    form = form_of(tds.system(function, **params), expand=Expand.ALL)
    assert isinstance(form, QuasiPolynomial)
    compiled = jax.jit(lambda s: jnp.asarray(function(s, **params)))
    expected = [np.linalg.det(np.atleast_2d(compiled(s))) for s in POINTS]
    np.testing.assert_allclose([value(form, s) for s in POINTS], expected, rtol=1e-11)
    return form


@jax.custom_jvp
def dead_time(x):
    return exp(-x)


dead_time.defjvp(
    lambda primals, tangents: (dead_time(*primals), -dead_time(*primals) * tangents[0])
)


def by_scan(s, k, tau):
    return lax.scan(lambda total, x: (total + x[0] * exp(-s * x[1]), None), s, (k * GAINS, HS))[0]


def by_assignment(s, k, tau):
    matrix = (s * jnp.eye(3)).at[0, 1].set(-k).at[1, 0].add(exp(-s * tau))
    return matrix.at[np.array([2, 2]), np.array([0, 0])].add(k).at[2, :].multiply(2.0)


WRITTEN = {
    "factors": lambda s, k, tau: (s + 1) ** 3 * (s + k * exp(-s * tau)) ** 2,
    "shifted": lambda s, k, tau: s**2 + k * s + 1 - exp(-tau * (s + k)),
    "squared": lambda s, k, tau: s + exp(-s * tau) ** 2 + jnp.square(exp(-s)),
    "polyval": lambda s, k, tau: (
        jnp.polyval(jnp.array([2, k, 3, 1]), s) + jnp.polyval(GAINS, s) * exp(-s * tau)
    ),
    "long polyval": lambda s, k, tau: jnp.polyval(np.linspace(1, 2, 40), s / 4) + exp(-s),
    "polymul": lambda s, k, tau: jnp.polyval(jnp.polymul(jnp.array([1, k]), GAINS), s) + exp(-s),
    "poly": lambda s, k, tau: jnp.polyval(jnp.poly(-k * HS), s) + exp(-s),
    "numpy polynomial": lambda s, k, tau: sum(c * s**i for i, c in enumerate(GAINS)) + exp(-s),
    "sum": lambda s, k, tau: s + jnp.sum(k * GAINS * exp(-s * tau * HS)),
    "mean": lambda s, k, tau: s + exp(-s * jnp.linspace(0.1, tau, 50)).mean(),
    "dot": lambda s, k, tau: s + GAINS @ exp(-s * jnp.array([tau, 2 * tau, 1.0])),
    "cumsum": lambda s, k, tau: s + exp(-s * jnp.cumsum(tau * HS)).sum(),
    "trapezoid": lambda s, k, tau: s + jnp.trapezoid(GAINS * exp(-s * HS), HS),
    "powers": lambda s, k, tau: GAINS @ s ** jnp.arange(3) + s**1.0 * exp(-s) + jnp.power(s, 3),
    "vander": lambda s, k, tau: (jnp.vander(jnp.array([s]), 3) @ GAINS)[0] + exp(-s),
    "prod": lambda s, k, tau: jnp.prod(s + k * HS) + exp(-s * tau),
    "nested jit": lambda s, k, tau: s + jax.jit(lambda x: jax.jit(exp)(-x))(s * tau),
    "checkpoint": lambda s, k, tau: s + jax.checkpoint(lambda x: exp(-x))(s * tau),
    "custom": lambda s, k, tau: s + jax.nn.softplus(k) * dead_time(s * tau),
    "vmap": lambda s, k, tau: s + jax.vmap(lambda g, h: g * exp(-s * h))(GAINS, tau * HS).sum(),
    "map": lambda s, k, tau: s + lax.map(lambda h: exp(-s * h), tau * HS).sum(),
    "scan": by_scan,
    "loop": lambda s, k, tau: lax.fori_loop(1, 4, lambda i, x: x + exp(-s * tau * i) / i, s),
    "where": lambda s, k, tau: s + jnp.where(k > 0, exp(-s * tau), 2 * exp(-s)),
    "cond": lambda s, k, tau: s + lax.cond(k > 0, lambda: k * exp(-s * tau), lambda: 1 + 0 * s),
    "any coefficient": lambda s, k, tau: (
        s * jax.nn.sigmoid(k) + jnp.interp(k, HS, GAINS) * exp(-s * jnp.hypot(tau, abs(k)))
    ),
    "leading": lambda s, k, tau: (k * s**2 + s) / (1 + tau) + exp(-s * tau / k),
    "complex": lambda s, k, tau: s + 0.1 - 2j + exp(1j * k - s * tau) + exp(-(s + 1j * k) * 2),
    "base e": lambda s, k, tau: s + math.e ** (-s * tau) + np.e**-s + 2.0**-s + jnp.exp2(-s),
    "quotient": lambda s, k, tau: s + k / exp(s * tau) + exp(s) ** -2 + jnp.reciprocal(exp(s)),
    "hyperbolic": lambda s, k, tau: s + exp(-s * tau) * jnp.cosh(s * tau / 2) + jnp.expm1(-s),
    "single precision": lambda s, k, tau: s + jnp.float32(0.5) * exp(-s * np.float32(0.25)),
    "converted": lambda s, k, tau: jnp.asarray(s, complex) + jnp.complex128(k) * exp(-s),
    "one entry": lambda s, k, tau: jnp.array([[s + exp(-s * tau)]]),
    "neutral": lambda s, k, tau: s * (1 + 0.5 * exp(-s * tau)) + k,
    "derivative": lambda s, k, tau: s + jax.grad(jnp.tanh)(k) * exp(-s * tau),
    "matrix": lambda s, k, tau: s * jnp.eye(3) - A - k * B * exp(-s * tau),
    "nested lists": lambda s, k, tau: [[s + k, -1], [exp(-s * tau), s]],
    "det": lambda s, k, tau: jnp.linalg.det(s * EYE - A - B * exp(-s * tau)),
    "det of two": lambda s, k, tau: jnp.linalg.det(jnp.array([[s, -1], [exp(-s * tau), s + k]])),
    "scipy det": lambda s, k, tau: jax.scipy.linalg.det(s * EYE - A - B * exp(-s * tau)),
    "wide det": lambda s, k, tau: jnp.linalg.det(s * np.eye(6) - WIDE * exp(-s * tau)),
    "einsum": lambda s, k, tau: (
        s * EYE - jnp.einsum("j,jab->ab", exp(-s * tau * HS), np.stack([A, B, A @ B]))
    ),
    "tensordot": lambda s, k, tau: s * EYE - jnp.tensordot(exp(-s * HS[:2]), np.stack([A, B]), 1),
    "input delays": lambda s, k, tau: s * EYE - A - B @ jnp.diag(exp(-s * tau * HS)) @ A.T,
    "delay matrix": lambda s, k, tau: s * EYE - A * exp(-s * tau * abs(B)),
    "block": lambda s, k, tau: jnp.block([[s * EYE, -EYE], [B * exp(-s * tau), s * EYE - k * A]]),
    "kron": lambda s, k, tau: s * np.eye(6) - jnp.kron(A, jnp.array([[1, k * exp(-s)], [0, 1]])),
    "mass matrix": lambda s, k, tau: s * EYE - jnp.linalg.solve(EYE + k * B, A) * exp(-s * tau),
    "second order": lambda s, k, tau: s**2 * (np.eye(6) + WIDE / 9) + WIDE.T * exp(-s * tau),
    "matrix power": lambda s, k, tau: jnp.linalg.matrix_power(s * EYE - A, 2) + B * exp(-s * tau),
    "ring": lambda s, k, tau: s * np.eye(6) - jnp.roll(jnp.eye(6), 1, 0) * exp(-s * tau) + k,
    "triangles": lambda s, k, tau: jnp.tril(s + A) + jnp.triu(B * exp(-s * tau), 1),
    "assignment": by_assignment,
    "uniform": lambda s, k, tau: s + k * tds.uniform_kernel(s, tau, 2 * tau),
    "faded": lambda s, k, tau: s + tds.exponential_kernel(s, k, tau) * exp(-s),
    "gamma": lambda s, k, tau: s + tds.gamma_kernel(s + 1, 2.5, k) + tds.exponential_kernel(s, 2),
    "kernels": lambda s, k, tau: s + GAINS @ tds.uniform_kernel(s, HS, HS + tau),
    "kernel matrix": lambda s, k, tau: s * EYE - A - B * tds.gamma_kernel(s, 2, k),
}


@pytest.mark.parametrize("name", WRITTEN)
def test_what_people_write_is_a_quasipolynomial(name):
    assert_same_roots(WRITTEN[name], k=0.8, tau=1.3)


def test_traced_values_give_the_same_form_as_numbers():
    for name in ("polyval", "complex", "input delays", "mass matrix", "gamma"):
        plant = tds.system(WRITTEN[name], k=0.8, tau=1.3)
        jax.tree.map(np.testing.assert_allclose, jax.jit(form_of)(plant), form_of(plant))


terms = st.recursive(
    st.sampled_from(["s", "k", "0.5", "2j", "exp(-s*tau)", "exp(-0.3*s)", "exp(-(s+k)*tau/2)"]),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner),
        st.builds("({})**2".format, inner),
    ),
    max_leaves=6,
)


@settings(max_examples=40)
@given(terms.filter(lambda text: text.count("**") < 3))
def test_random_products_and_sums(text):
    text = f"s**25 + k + tau + {text}"
    expected = eval(text, {"s": POINTS[0], "k": 0.8, "tau": 1.3, "exp": np.exp})
    form = form_of(tds.system(text, k=0.8, tau=1.3))
    assert value(form, POINTS[0]) == pytest.approx(expected, rel=1e-10)


def test_equations_of_different_order_bring_no_false_root():
    def mixed(s, tau=1.0):
        return jnp.diag(s ** np.array([1, 2, 1, 3, 1, 2])) + WIDE * exp(-s * tau)

    form = form_of(tds.system(mixed))
    ratios = [value(form, s) / np.linalg.det(mixed(s)) for s in POINTS]
    assert form.coefs.shape[-1] == 10
    np.testing.assert_allclose(np.abs(ratios), 1)


def test_a_large_matrix_of_delays_has_a_row_for_each_different_one():
    distances = np.add.outer(np.arange(200), np.arange(200)) % 3 + 1.0
    plant = tds.system(
        lambda s, tau, D: s * np.eye(200) - exp(-s * tau * distances * D), tau=2, D=1
    )
    assert sorted(form_of(plant).delays) == [0, 2, 4, 6]
    assert isinstance(form_of(plant.at(D=distances)), Analytic)


def test_a_common_exponential_is_divided_out():
    form = form_of(tds.system("s exp(s tau) + k", k=2.0, tau=3.0))
    assert value(form, POINTS[0]) == pytest.approx(POINTS[0] + 2 * cmath.exp(-3 * POINTS[0]))


@pytest.mark.parametrize("stiffness", [1.0, 1e2, 1e4, 1e7])
def test_a_stiff_dense_matrix_keeps_its_slow_roots(stiffness):
    rotation = np.linalg.qr(WIDE[:4, :4])[0]
    slow = rotation @ np.diag([0.0, 0.5, 2.0, 3.0]) @ rotation.T
    fast, delayed = np.outer(*[rotation[:, 0]] * 2), np.eye(4) / 4
    whole = slow + stiffness * fast
    for plant in (
        tds.state_space([-whole, -delayed], [0, 1]),
        tds.system(lambda s, k: s * np.eye(4) + slow + k * fast + delayed * exp(-s), k=stiffness),
        tds.system(lambda s, M: s * np.eye(4) + M + delayed * exp(-s), M=whole),
    ):
        expected = np.prod(POINTS[0] + np.array([stiffness, 0.5, 2, 3]) + np.exp(-POINTS[0]) / 4)
        assert value(form_of(plant), POINTS[0]) == pytest.approx(expected, rel=1e-13 * stiffness)


def test_a_delayed_matrix_of_rank_one_gives_one_delay():
    def loop(s, K=GAINS, tau=1.0):
        return s * EYE - A - jnp.outer(HS, K) * exp(-s * tau)

    assert assert_same_roots(loop).delays.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("text", "bases"),
    [
        ("s (1 + 0.3 exp(-s a) + 0.2 exp(-2 s a)) + b", 1),
        ("s (1 + 0.3 exp(-s a/2) + 0.2 exp(-s a)^3) + b", 1),
        ("s (1 + 0.3 exp(-s a/b) + 0.2 exp(-2 a s/b)) + 1", 1),
        ("s (1 + 0.3 exp(-s a) + 0.2 exp(-s b)) + 1", 2),
        ("s (1 + 0.3 exp(-s a)) (1 + 0.2 exp(-s b)) + 1", 2),
        ("s (1 + 0.3 exp(-s) + 0.2 exp(-2 s)) + a b", 2),
    ],
)
def test_tied_delays_are_told_from_independent_ones(text, bases):
    form = form_of(tds.system(text, a=1.0, b=2.0))
    leading = np.flatnonzero(form.coefs[:, -1])
    ties, delays = np.array([form.ties[row] for row in leading]), form.delays[leading]
    assert form.neutral and ties.shape == (len(leading), bases)
    np.testing.assert_allclose(ties @ np.linalg.lstsq(ties, delays)[0], delays)


@pytest.mark.parametrize(
    ("function", "is_real"),
    [
        (lambda s: s**1.5 + 1 + 2 * exp(-s), True),
        (lambda s: s + (1 - exp(-s)) / jnp.sqrt(s), True),
        (lambda s: s + exp(-jnp.sqrt(s + 1)), True),
        (lambda s: s + jnp.arctan(s) + 1j, False),
        (lambda s: s + exp(-1j * s), False),
        (lambda s: 1 + GAINS @ jnp.linalg.solve(s**0.5 * EYE - A, HS) * exp(-s), True),
        (lambda s: s * EYE - A * jnp.sinc(s), True),
    ],
)
def test_other_analytic_functions_are_kept_whole(function, is_real):
    form = form_of(tds.system(function))
    assert isinstance(form, Analytic) and form.is_real == is_real
    found = jax.jit(form.function)(POINTS[0], *form.arguments)
    np.testing.assert_allclose(found, jax.jit(function)(POINTS[0]))


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda s: s + np.exp(-s), r"(?s)jax\.numpy.*np\.exp\(-s\)"),
        (lambda s, k: s + np.sqrt(k), "jax.numpy"),
        (lambda s: s + cmath.exp(-s), "cmath"),
        (lambda s, k=1.0: s + math.exp(k), "math"),
        (lambda s, k=1.0: s * EYE - np.array([[k] * 3] * 3), "NumPy"),
        (lambda s: s + abs(s), "abs"),
        (lambda s: s + jnp.conj(exp(-s)), "conj"),
        (lambda s: s + exp(-s.real), "real or imaginary part"),
        (lambda s: s + jnp.angle(s), "not analytic"),
        (lambda s: s + jnp.linalg.norm(s * HS), "not analytic"),
        (lambda s: s * EYE - (A * exp(-s)).conj().T, "conj"),
        (lambda s: s + jnp.vdot(exp(-s * HS), GAINS), "conj"),
        (lambda s: s + 1 if s.real > 0 else s, "`if`"),
        (lambda s: jnp.where(s.real > 0, s + 1, s), "not analytic"),
        (lambda s: s + jnp.where(s == 0, 1.0, (1 - exp(-s)) / s), "uniform_kernel"),
        (lambda s: lax.cond(s.imag > 0, lambda: s, lambda: s + 1), "not analytic"),
        (lambda s: jnp.linalg.svd(s * EYE - A, compute_uv=False)[-1], "not analytic"),
        (lambda s: jnp.linalg.slogdet(s * EYE - A)[0], "not analytic"),
        (lambda s: 1 + s * exp(-s), "advanced"),
        (lambda s, tau: s + s**2 * exp(-s * tau), "advanced"),
        (lambda s: s + exp(s), "negative delay -1"),
        (lambda s, tau=-0.5: s + exp(-s * tau), "negative delay -0.5"),
        (lambda s, tau=0.5: s + exp(s * tau), "negative delay -0.5"),
        (lambda s, tau=-0.5: 1 + 2 * (jnp.sqrt(s) * exp(-s * tau)), "negative delay -0.5"),
        (lambda s: s + np.nan * exp(-s), "NaN"),
        (lambda s: s + exp(-s * np.inf), "infinite"),
        (lambda s: s + exp(-s * np.nan), "NaN"),
        (lambda s: s**1.5 + np.nan, "NaN"),
        (lambda s, k=-1.0: s + jnp.sqrt(k), "NaN"),
        (lambda s: s + tds.uniform_kernel(s, 2, 1), "negative length"),
        (lambda s: s + tds.uniform_kernel(s, -1, 1), "negative delay"),
        (lambda s: s + tds.gamma_kernel(s, 2, -1), "rate"),
        (lambda s: s - s, "identically zero"),
        (lambda s: jnp.array([[s, s], [s, s]]), "identically zero"),
        (lambda s: 1.0, "does not depend on s"),
        (lambda s: s * HS, r"shape \(3,\)"),
        (lambda s: None, "returns None"),
        (lambda s: s + undefined, "NameError"),  # noqa: F821
        (lambda: 1.0, "too few arguments"),
    ],
)
def test_bad_function_is_refused_by_cause(function, cause):
    with pytest.raises(tds.TdsError, match=cause):
        tds.system(function)


def test_callable_objects_and_partials():
    class Plant:
        def __call__(self, s, k=2.0):
            return s + k * exp(-s)

    assert tds.system(Plant()).params == {"k": 2.0}
    assert tds.system(jax.jit(WRITTEN["factors"])).parameter_names == ("k", "tau")
    assert_same_roots(functools.partial(WRITTEN["sum"], k=2.0), tau=1.0)
    assert_same_roots(lambda s, **p: s + p["k"] * exp(-s), k=3.0)
