"""Calling a system where its formula is 0 / 0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tdsjax as tds

hold = tds.system("1 + k (1 - exp(-s)) / s", k=1.0)


def test_limit_in_an_array_and_under_jit():
    np.testing.assert_allclose(hold(jnp.array([0.0, 1.0])), [2, 2 - np.exp(-1)], rtol=1e-12)
    assert jax.jit(lambda s: hold(s))(0.0) == pytest.approx(2, rel=1e-12)


def test_gradient_at_the_limit_and_beside_it():
    slopes = jax.vmap(jax.grad(lambda s: hold(s).real))(jnp.array([0.0, 1.0]))
    np.testing.assert_allclose(slopes, [-0.5, 2 / np.e - 1], rtol=1e-9)


def test_only_a_removable_entry_gets_a_value():
    def matrix(s):
        q = jnp.sqrt(s)
        heat = jnp.cosh(q) + jnp.exp(-s) * jnp.sinh(q) / q
        return jnp.array([[heat, 1 + 1e-12 / s], [(1 - jnp.exp(-s)) / s**2, 1 / q]])

    values = tds.system(matrix)(0.0).ravel()
    assert values[0] == pytest.approx(2, rel=1e-12)
    assert not np.isfinite(values[1:]).any()


def test_a_system_can_be_read_through_a_compiled_call():
    call = jax.jit(lambda s: hold(s))
    call(jnp.asarray(1j))
    assert tds.system(lambda s: s + call(s))(1.0) == pytest.approx(3 - np.exp(-1))
