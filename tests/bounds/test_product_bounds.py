"""Lemmas 3 and 4, on inputs where they are nearly tight."""

import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tdsjax.bounds import kernels, products

seeds = st.integers(0, 2**32).map(np.random.default_rng)
NODES, WEIGHTS = np.polynomial.legendre.leggauss(60)


@given(st.floats(-3, 10), st.sampled_from([0, 0.1, np.pi, 3 * np.pi, 9 * np.pi]))
def test_window_size(x, y):
    t, z = (NODES + 1) / 2, complex(x, y)
    moments = [abs(WEIGHTS / 2 @ (t**m * np.exp(-z * t))) for m in range(4)]
    assert 0.4 < max(moments) / np.exp(kernels.window_size(1.0, x, abs(z)).log) <= 1 + 1e-12


@given(st.floats(0.1, 10), st.floats(0.5, 30), st.floats(0.01, 5))
def test_lag_size(rate, order, gap):
    log, speed = map(float, kernels.lag_size(rate, order, gap))
    with mpmath.workdps(30):
        found = list(mpmath.diffs(lambda x: (rate / x) ** order, gap, 3))
    shares = [abs(x) / (mpmath.exp(log) * speed**m) for m, x in enumerate(found)]
    assert min(shares) > 0.3 and max(shares) <= 1 + 1e-12


@given(seeds)
def test_row_bounds(random):
    # Along the real axis, a polynomial with positive coefficients times exp(s) grows fastest.
    p, (near, reach) = (
        np.polynomial.Polynomial(random.uniform(0.1, 1, 4)),
        random.uniform(0.01, 1, 2),
    )
    reach, slope = reach / 20, p.deriv()
    far = near + reach
    bounds = products.row_bounds(list(p.coef), p(near), slope(near), near, reach, np.exp(far), 1.0)
    exact = np.exp(far) * np.array([p(far), (p + 2 * slope + slope.deriv())(far)])
    assert (exact <= bounds).all() and (exact > 0.98 * np.array(bounds)).all()


def jet(value, noise, slope, play):
    """Of value + noise + x (slope + play) on [-1, 1], or of anything nearer to value + x slope."""
    one = np.ones(1)
    parts = value * one + 0j, noise * one, (slope + 0j) * one[None], play * one[None]
    return products.Jet(*parts, (noise + abs(slope) + play) * one, 0 * one)


@given(seeds)
def test_jet_product_and_sum(random):
    a, b, c = random.uniform(0.1, 1, (3, 4)) * [1, 1e-3, 1, 0.1]
    found = jax.jit(lambda x, y, z: products.jet_sum(products.jet_product(x, y), z))(
        jet(*a), jet(*b), jet(*c)
    )
    x, y, z = (np.polynomial.Polynomial([v[0] + v[1], v[2] + v[3]]) for v in (a, b, c))
    true, value = x * y + z, found.value[0].real
    errors = true(0) - value, true(1) - value, true.deriv()(1) - found.slopes[0, 0].real
    shares = np.array(errors) / [found.noise[0], found.change[0], found.play[0, 0]]
    assert shares.min() > 0.999 and shares.max() <= 1 + 1e-12


@given(seeds)
def test_tightened(random):
    parts = random.uniform(0.1, 1, 4)
    loose = jet(*parts)._replace(change=np.full(1, 100.0))
    assert products.tightened(loose).change[0] == pytest.approx(parts[1:].sum())


@given(seeds)
def test_jet_step(random):
    noise, slope, play = random.uniform([0, 1, 0], [0.5, 5, 2])
    zero = (1 - noise) / (slope + play)
    assert 0.98 < jax.jit(products.jet_step)(jet(1.0, noise, -slope, play))[0] / zero < 1


@given(seeds)
def test_leading_gate_and_dominance(random):
    # At s = R with no delay, (s^2 - ...) (s - ...) - s^2 has every lesser term against the lead.
    (la, fa, lb, fb), weight = random.uniform(0, 0.05, 4), random.uniform(0.5, 1.2)

    def leading(degree, lasting, fading, size=1.0):
        return products.Leading(
            *(np.array([x]) for x in (degree, 1 + 0j, lasting, fading, np.log(size)))
        )

    found = jax.jit(products.leading_gate)(
        leading(2.0, la, fa), leading(1.0, lb, fb), leading(2.0, 0.0, 0.0, weight)
    )
    lead, lasting, fading = (float(abs(x[0]) * np.exp(found.log[0])) for x in found[1:4])
    assert found.degree == 3 and lead == pytest.approx(1)
    assert lasting == pytest.approx((1 + la) * (1 + lb) - 1)
    worst = (1 + la + fa) * (1 + lb + fb) + weight - 1
    assert 0.999 < worst / (lasting + fading) <= 1 + 1e-12
    assert abs(worst - 1) < 2e-3 or products.is_dominant(found, np.zeros(1))[0] == (worst < 1)
