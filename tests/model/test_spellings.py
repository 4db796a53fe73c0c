"""One system, written in several ways and in several units of time, has one answer."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import lambertw

import tdsjax as tds

TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]


def mode(s, z, w):
    return s * s + 2 * z * s + w * w


def factored(s, z, w, a, b, tau):
    return jnp.prod(mode(s, z, w)) * (s + a + b * jnp.exp(-s * tau))


def expanded(s, z, w, a, b, tau):
    modes = jnp.polymul(*(jnp.array([1, 2 * z[i], w[i] ** 2]) for i in range(2)))
    plain = jnp.polymul(modes, jnp.array([1, a]))
    return jnp.polyval(plain, s) + jnp.polyval(b * modes, s) * jnp.exp(-s * tau)


def quotient(s, z, w, a, b, tau):
    loop = 1 + b * jnp.exp(-s * tau) / (s + a)
    return loop * jnp.prod(1 + (2 * z * s + w * w) / (s * s))


def matrix(s, z, w, a, b, tau):
    A = jnp.diag(jnp.array([0, -2 * z[0], 0, -2 * z[1], -a]))
    A += jnp.diag(jnp.array([w[0], 0, w[1], 0]), 1) - jnp.diag(jnp.array([w[0], 0, w[1], 0]), -1)
    B = b * np.outer(TURN[:, 4], TURN[:, 4])
    return s * jnp.eye(5) - TURN @ A @ TURN.T + B * jnp.exp(-s * tau)


SPELLINGS = {
    f: tds.system(f, z=np.ones(2), w=np.ones(2), a=1.0, b=1.0, tau=1.0)
    for f in (factored, expanded, quotient, matrix)
}
dampings = st.builds(lambda sign, x: sign * 10**x, st.sampled_from([1, 1, -1]), st.floats(-7, -1))


@given(
    z=st.tuples(dampings, dampings),
    gap=st.floats(-6, 0),
    a=st.floats(0.1, 2),
    b=st.floats(0.2, 4),
    unit=st.sampled_from([1e-4, 1.0, 1e4]),
)
@pytest.mark.slow
def test_every_spelling_agrees_or_warns(z, gap, a, b, unit):
    z, w = np.array(z), np.array([1, 1 + 10**gap])
    delayed = lambertw(-b * np.exp(a), np.arange(-3, 4)).real - a
    real_parts = np.concatenate([-z, -z, delayed])
    values = {"z": z * unit, "w": w * unit, "a": a * unit, "b": b * unit, "tau": 1 / unit}
    for spelling, plant in SPELLINGS.items():
        with warnings.catch_warnings(record=True, action="always") as caught:
            abscissa = tds.spectral_abscissa(plant.at(**values)) / unit
            count = tds.count_unstable(plant.at(**values))
        # Only a sum that the user multiplied out may have lost its roots to rounding.
        assert not caught or spelling is expanded
        if not caught:
            assert count == (real_parts > 0).sum()
            assert abs(abscissa - real_parts.max()) < (3e-5 if spelling is expanded else 1e-8)
