"""Periodic systems for several test files, which thus share their compiled code."""

import jax.numpy as jnp
import numpy as np

import tdsjax as tds


def _mathieu(t, delta=3.0, eps=2.0, kappa=0.1, b=-0.15):
    return [[0, 1], [-delta - eps * jnp.cos(t), -kappa]], [[0, 0], [b, 0]]


def _act_and_wait(t, T, a=0.5, k=1.0, wait=0.6):
    return a, jnp.where(t % T < wait * T, 0.0, -k)


MATHIEU = tds.periodic(_mathieu, [0, "tau"], period=2 * np.pi, tau=2 * np.pi)
ACT_AND_WAIT = tds.periodic(
    _act_and_wait, [0, "tau"], period="T", breaks=["cut"], T=2.0, tau=1.0, cut=0.6
)


def act_and_wait_multiplier(T, a, k, wait, tau, **_):
    """While tau <= wait T, and the acting time is at most tau, it only reads free motion."""
    return jnp.exp(a * T) * (1 - k * (1 - wait) * T * jnp.exp(-a * tau))
