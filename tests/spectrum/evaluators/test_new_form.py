"""A form that the package has never seen gets every analysis from one small evaluator."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from collocation import collocation_roots

import tdsjax as tds
from tdsjax.bounds.sums import RowSize, envelope
from tdsjax.bounds.tiles import row_variation
from tdsjax.charts.pointwise import Nodes
from tdsjax.model.custom import system_of_form
from tdsjax.model.forms import Form
from tdsjax.numerics.pairs import Pair
from tdsjax.spectrum.evaluators.registry import kind_of
from tdsjax.spectrum.evaluators.scalar import ScalarEvaluator

ECHOES = 4


def function(s, gain, gap):
    return s + gain * ((1 + jnp.exp(-s * gap)) / 2) ** ECHOES


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Echo(Form):
    gain: jax.Array
    gap: jax.Array

    @property
    def durations(self):
        return self.gap[..., None]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EchoEvaluator(ScalarEvaluator):
    """The power is a mean of exponentials whose delays lie between 0 and the longest."""

    form: Echo
    plain = (0.0, 1.0)

    @classmethod
    def of(cls, form):
        return cls(form)

    @classmethod
    def value(cls, form, s):
        return function(s, form.gain, form.gap)

    def longest_delay(self):
        return ECHOES * self.form.gap

    def derivatives(self, s, order, shift=None):
        def slope_of(f):
            return lambda z: jax.jvp(f, (z,), (jnp.ones_like(z),))[1]

        def up_to_order(f):
            return [Pair.of(g(s.joined())) for g in (f, slope_of(f), slope_of(slope_of(f)))][
                : order + 1
            ]

        return up_to_order(lambda z: self.value(self.form, z)), up_to_order(lambda z: z)

    def envelope(self, sigma, shift=0.0):
        size = jnp.abs(self.form.gain) * ((1 + jnp.exp(-sigma * self.form.gap)) / 2) ** ECHOES
        return envelope(self.plain, [RowSize([size], self.longest_delay())])

    def variation(self, spread, sigma):
        gains = [jnp.abs(self.form.gain)], [spread.form.gain]
        delays = self.longest_delay(), spread.longest_delay()
        return row_variation(*gains, *delays, jnp.minimum(sigma, 0.0))


kind_of.register(Echo, lambda form: EchoEvaluator)
plant = system_of_form(function, Echo, gain=3.0, gap=0.5)


def expected_roots(gain, gap):
    coefs = [[gain * math.comb(ECHOES, m) / 2**ECHOES, m == 0] for m in range(ECHOES + 1)]
    return collocation_roots(np.array(coefs), gap * np.arange(ECHOES + 1), 40)


def test_count_and_roots():
    expected = expected_roots(3.0, 0.5)
    assert tds.count_unstable(plant) == (expected.real > 0).sum() == 2
    found = tds.roots(plant, n=4)
    assert found.certified
    np.testing.assert_allclose(found.values.real, expected[:4].real, atol=1e-10)


def test_a_chart_by_tiles_alone(monkeypatch):
    monkeypatch.delattr(Nodes, "_run")
    grid = {"gain": np.linspace(1, 3, 96), "gap": np.linspace(0.3, 0.6, 96)}
    chart = tds.chart(plant, grid)
    assert chart.certified.all()
    for i, j in np.random.default_rng(0).integers(0, 96, (8, 2)):
        expected = expected_roots(grid["gain"][i], grid["gap"][j])[0].real
        assert chart.abscissa[i, j] == pytest.approx(expected, abs=1e-9)


def test_a_margin_and_its_gradient():
    # The phase is a quarter turn at the crossing.
    exact = np.pi / (ECHOES * 3.0 * np.cos(np.pi / (2 * ECHOES)) ** ECHOES)
    margin, gradient = jax.value_and_grad(lambda k: tds.delay_margin(plant.at(gain=k), "gap"))(3.0)
    assert (margin, gradient) == pytest.approx((exact, -exact / 3), rel=1e-8)
    assert tds.delay_margin(plant, "gap") == pytest.approx(exact, rel=1e-8)  # with no warning
