"""Enclosures hold the entries and their derivatives at points sampled in the box."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tdsjax as tds
from tdsjax.model.enclosure import enclose, enclose_slope, is_enclosed
from tdsjax.model.layouts import Expand
from tdsjax.model.system import form_of

COEFFICIENTS = [
    lambda a, b: a * b - a / (b + 5) + a * a,
    lambda a, b: a**3 - b**2 + (a + 0.1) ** -2,
    lambda a, b: jnp.exp(-a * b) + jnp.expm1(a) + jnp.cbrt(b),
    lambda a, b: jnp.sin(3 * a) * jnp.cos(b) + jnp.tan(a),
    lambda a, b: jnp.sinh(a) - jnp.cosh(b) * jnp.tanh(a) + jnp.arctan(a * b),
    lambda a, b: jnp.sqrt(a + 4) + jnp.log(b + 4) + jnp.log1p(a**2),
    lambda a, b: jnp.arcsin(a / 4) * jnp.arccos(b / 4),
    lambda a, b: (a + 4) ** b + a**2.0 + 2.0**b,
    lambda a, b: jnp.abs(a) + jnp.clip(b, -0.5, 0.5) * jnp.maximum(a, b),
    lambda a, b: jnp.where(a > b, a**2, 1 - b) + jnp.floor(b),
    lambda a, b: a * jnp.exp(1j * b) / (a + 2j) + (a + 1j * b) ** 2,
    lambda a, b: jnp.array([a, b, 1.0]) @ jnp.array([b, 2.0, a * b]) + jnp.array([a, b]).sum(),
]
PLANTS = [
    tds.system(lambda s, a, b, c=c: s + c(a, b) * jnp.exp(-s * (a + 4) * (b + 4)))
    for c in COEFFICIENTS
]
centres, halves = st.floats(-2, 2), st.floats(1e-3, 1)


def entries(form):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(form)])


@pytest.mark.parametrize("plant", PLANTS)
@settings(max_examples=15)
@given(centres, centres, halves, halves)
def test_values_and_difference_quotients_lie_inside(plant, a, b, half_a, half_b):
    box = {"a": (a - half_a, a + half_a), "b": (b - half_b, b + half_b)}
    assert is_enclosed(plant, box)
    along_a = np.linspace(*box["a"], 6) * (1 - 1e-13) + 1e-13 * a
    along_b = np.linspace(*box["b"], 6) * (1 - 1e-13) + 1e-13 * b
    values = np.array([[entries(form_of(plant.at(a=x, b=y))) for y in along_b] for x in along_a])
    for samples, bounds in [
        (values, enclose(plant, box)),
        (np.diff(values, axis=0) / (0.4 * half_a), enclose_slope(plant, box, "a")),
        (np.diff(values, axis=1) / (0.4 * half_b), enclose_slope(plant, box, "b")),
    ]:
        centre, radius = map(entries, bounds)
        # A sample beside a pole is so large that its rounding swamps a difference.
        lost = 1e-15 * np.abs(values).max(axis=(0, 1)) / min(half_a, half_b)
        assert np.all(np.abs(samples - centre) <= radius + lost + 1e-9 * (1 + np.abs(samples)))


@pytest.mark.parametrize("plant", PLANTS)
def test_bounds_shrink_with_the_box(plant):
    box = {"a": (0.7, 0.7 + 1e-6), "b": (0.2, 0.2 + 1e-6)}
    for _, radius in (enclose(plant, box), enclose_slope(plant, box, "b")):
        assert entries(radius).max() < 1e-4


def test_a_delay_that_starts_at_zero_is_not_taken_below_it():
    plant = tds.system("s + exp(-s L / v)")
    centre, radius = jax.jit(lambda top: enclose(plant, {"L": (0.0, top), "v": (1.0, 4.0)}))(2.0)
    np.testing.assert_allclose([centre.delays, radius.delays], [[0, 1], [0, 1]], atol=1e-15)


def test_a_pole_or_a_jump_has_no_bound():
    assert enclose(tds.system("s + 1/k"), {"k": (-1.0, 2.0)})[1].coefs[0, 0] == np.inf
    step = tds.system(lambda s, k: s + jnp.where(k > 0, 1.0, 2.0))
    assert enclose_slope(step, {"k": (-1.0, 2.0)}, "k")[1].coefs[0, 0] == np.inf
    assert enclose_slope(step, {"k": (1.0, 2.0)}, "k")[1].coefs[0, 0] == 0


def test_matrices_and_kernels():
    def matrix(s, k, w):
        a = jnp.array([[0.0, 1.0], [-k, -k * k]])
        return s * jnp.eye(2) - a * tds.uniform_kernel(s, 1.0, 1.0 + 2 * w)

    box = {"k": (1.0, 2.0), "w": (0.0, 1.0)}
    centre, radius = enclose_slope(tds.system(matrix), box, "k", expand=Expand.ENTRIES)
    np.testing.assert_allclose(centre.coefs[1, 0], [[0, 0], [1, 3]])
    np.testing.assert_allclose(radius.coefs[1, 0], [[0, 0], [0, 1]])
    assert (
        enclose_slope(tds.system(matrix), box, "w", expand=Expand.ENTRIES)[0].kernels[1][0].width
        == 2
    )


def test_a_routine_with_no_rule_is_sampled_and_says_so():
    plant = tds.system(lambda s, k, tau: s + jax.scipy.special.erf(k) * jnp.exp(-s * tau), k=1.0)
    assert is_enclosed(plant, ["tau"])
    assert not is_enclosed(plant, ["k", "tau"])
    box = {"k": (0.0, 1.0), "tau": (0.0, 2.0)}
    centre, radius = jax.jit(lambda box: enclose_slope(plant, box, "k"))(box)
    slopes = 2 / np.sqrt(np.pi) * np.exp(-(np.linspace(0, 1, 9) ** 2))
    assert np.abs(slopes - centre.coefs[1, 0]).max() <= radius.coefs[1, 0] < 1
