"""Where every term of the highest power has a delay, the values decide which is the shortest."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from collocation import collocation_roots

import tdsjax as tds
from tdsjax.model.system import form_of
from tdsjax.spectrum.neutral.difference import difference_of

PLANT = tds.system("p s exp(-s a) + q s exp(-s b) + exp(-s c)")


def abscissa(first, second):
    """Of s + 0.5 s exp(-s first) + exp(-s second)."""
    return collocation_roots([[0, 1], [0, 0.5], [1, 0]], [0, first, second], 60)[0].real


def test_either_delay_may_be_the_shortest():
    values = {"p": [1, 0.5, 1, 1], "q": [0.5, 1, 0.5, 0.5], "a": [0.2, 0.5, 0.5, 1.3]}
    values |= {"b": [0.5, 0.2, 0.2, 1.5], "c": [1.2] * 4}
    values = {name: np.array(x, float) for name, x in values.items()}
    expected = abscissa(0.3, 1.0)
    traced = jax.jit(jax.vmap(lambda v: form_of(PLANT.at(**v))))(values)
    for i in range(3):
        plant = PLANT.at(**{name: x[i] for name, x in values.items()})
        if i < 2:
            assert tds.spectral_abscissa(plant) == pytest.approx(expected, abs=1e-9)
        np.testing.assert_array_equal(traced.coefs[i], form_of(plant).coefs)
        np.testing.assert_array_equal(traced.delays[i], form_of(plant).delays)
    assert traced.coefs[2, 0, 1] == 0.5 and traced.delays[2, 1] == 0.3
    assert traced.delays[3].min() < 0
    with pytest.raises(tds.TdsError, match="advanced"):
        form_of(PLANT.at(**{name: x[3] for name, x in values.items()}))


def test_a_chart_across_the_change():
    grid = {"a": [0.2, 0.5, 1.4], "b": [0.2, 0.5, 1.5]}
    with pytest.warns(tds.UncertifiedWarning, match="^1 of the chart's 9 nodes are masked.*advanc"):
        counts = tds.chart(PLANT.at(p=1.0, q=0.5, c=1.2), grid, quantity="count")
    assert all(abscissa(b - a, 1.2 - a) < 0 for a in (0.2, 0.5) for b in grid["b"] if a <= b)
    lost = tds.INFINITE
    expected = [[0, 0, 0], [lost, 0, 0], [lost, lost, tds.UNDECIDED]]
    np.testing.assert_array_equal(counts.unstable, expected)


@pytest.mark.parametrize(("p", "q"), [(1.0, 0.5), (0.5, 1.0)])
def test_of_equal_delays_the_larger_coefficient_leads(p, q):
    assert form_of(PLANT.at(p=p, q=q, a=0.5, b=0.5, c=1.0)).coefs[:2, 1].tolist() == [1, 0.5]


def test_a_term_that_vanishes_does_not_lead():
    form = jax.jit(lambda q: form_of(PLANT.at(p=1.0, q=q, a=0.5, b=0.25, c=1.0)))(0.0)
    assert form.coefs[0].tolist() == [0, 1] and sorted(form.delays.tolist()) == [0, 0, 0.5]


@pytest.mark.parametrize(("d", "leading"), [(0.25, 1), (0.0, 1), (-0.25, 0.5)])
def test_an_offset_may_be_negative(d, leading):
    plant = tds.system("s exp(-s a) + 0.5 s exp(-s (a + d)) + exp(-s c)", a=1.0, c=2.0, d=d)
    form = form_of(plant)
    assert form.coefs[0, 1] == leading and form.delays[1] == abs(d)


@pytest.mark.parametrize(("a", "b"), [(1.0, 1.5), (1.5, 1.0)])
def test_tied_delays_keep_their_ties(a, b):
    plant = tds.system("s (exp(-s a) + 0.5 exp(-s b))^2 + exp(-4 s)")
    part = difference_of(jax.jit(lambda a: form_of(plant.at(a=a, b=b)))(a))
    assert part.torus.windings.shape == (2, 1)
    np.testing.assert_allclose(part.delays, 0.5 * part.torus.degrees)
    gains = np.asarray(part.gains)[np.argsort(part.delays)]
    np.testing.assert_allclose(gains, [1, 0.25] if a < b else [4, 4])


def test_ties_of_two_shapes_are_answered_or_refused():
    plant = tds.system("s (exp(-s a) + 0.1 exp(-2 s a) + 0.1 exp(-3 s a) + exp(-s b)) + exp(-9 s)")
    plants = [plant.at(a=1.0, b=1.5), plant.at(a=1.0, b=0.5)]
    assert [sorted(form_of(x).delays) for x in plants] == [
        [0, 0.5, 1, 2, 8],
        [0, 0.5, 1.5, 2.5, 8.5],
    ]
    (left_out,) = [x for x in plants if jax.jit(form_of)(x).delays.min() < 0]
    with pytest.raises(tds.TdsError, match="Divide the function"):
        tds.stability_intervals(left_out, "a", (1.0, 1.1))


def test_a_matrix():
    def matrix(s, a, b):
        return s * jnp.eye(5) * (jnp.exp(-s * a) + 3 * jnp.exp(-s * b)) + jnp.exp(-2 * s)

    for a, b, leading in [(0.5, 1.0, 1), (1.0, 0.5, 3)]:
        form = form_of(tds.system(matrix, a=a, b=b))
        np.testing.assert_array_equal(form.coefs[0, 1], leading * np.eye(5))
        assert sorted(form.delays) == [0, 0.5, 1.5]


def test_a_margin_ends_where_the_other_delay_takes_the_lead():
    assert abscissa(1e-3, 0.7) < 0
    plant = PLANT.at(p=0.5, q=1.0, a=0.5, c=1.2)
    assert tds.delay_margin(plant, "b", 0.2) == pytest.approx(0.5, abs=1e-9)
