"""tds.roots on matrices, distributed delays and other analytic functions."""

import jax.numpy as jnp
import numpy as np
import pytest
from test_roots import INF, assert_roots_of, assert_same_roots, lambert_roots, within

import tdsjax as tds

BASIS = np.random.default_rng(0).normal(size=(5, 5))


def disguised(matrix):
    return BASIS @ matrix @ np.linalg.inv(BASIS)


def test_a_matrix_has_the_roots_of_its_modes_with_their_multiplicities():
    modes = np.diag([-1.0, -1, -1, -2, 0.5])
    modes[0, 1] = 1
    region = (-4, 1, 0, 30)
    found = tds.roots(tds.state_space([disguised(modes), disguised(-np.eye(5))], [0, 1]), region)
    assert found.certified
    simple = np.concatenate([lambert_roots(2, 1), lambert_roots(-0.5, 1)])
    assert_same_roots(found.values[found.multiplicities == 1], within(simple, region))
    triple = found.values[found.multiplicities == 3]
    assert_same_roots(triple, within(lambert_roots(1, 1), region), rtol=1e-9)


def test_a_delay_outside_every_loop_leaves_finitely_many_roots():
    plant = tds.state_space([np.diag(-np.arange(1.0, 6)), np.triu(BASIS, 1)], [0, 1])
    np.testing.assert_allclose(tds.roots(plant, n=8).values, -np.arange(1, 6), rtol=1e-12)


def test_far_left_a_delayed_term_of_low_rank_is_lost_in_rounding_and_says_so():
    plant = tds.state_space([disguised(-np.eye(5)), disguised(np.diag([-2.0, 0, 0, 0, 0]))], [0, 1])
    with pytest.warns(tds.UncertifiedWarning, match="lost in rounding"):
        found = tds.roots(plant, (-200, 1, 1, 20))
    assert_same_roots(found.values, within(lambert_roots(1, 2), (-200, 1, 1, 20)))


def test_a_hundred_states():
    laplacian = 0.01 * 101**2 * (np.eye(100, k=1) - 2 * np.eye(100) + np.eye(100, k=-1))
    found = tds.roots(tds.state_space([laplacian, -2 * np.eye(100)], [0, 1]), (0, 1, -3, 3))
    modes = [lambert_roots(-rate, 2) for rate in np.linalg.eigvalsh(laplacian)[-10:]]
    assert found.certified and len(found) == 4
    assert found.values[0] == pytest.approx(0.1452573552 + 1.7123097651j, rel=1e-10)
    assert_same_roots(found.values, within(np.concatenate(modes), (0, INF, -INF, INF)))


def test_a_distributed_delay_has_no_false_root():
    plant = tds.system(lambda s, k=0.0, tau=1.0: s + tds.exponential_kernel(s, k, tau))
    assert tds.roots(plant.at(tau=0.0), n=4).values.tolist() == [0]
    found = tds.roots(plant, n=2)
    assert found.certified
    assert found.values[0] == pytest.approx(-1.2559758937 + 1.3696362721j, rel=1e-10)
    found = tds.roots(plant.at(k=0.5), (-INF, INF, -20, 20))
    assert_roots_of(lambda s: s + (1 - np.exp(-(s + 0.5))) / (s + 0.5), found.values)
    cleared = tds.roots("s (s + 0.5) + 1 - exp(-(s + 0.5))", (-INF, INF, -20, 20)).values
    assert_same_roots(np.append(found.values, -0.5), cleared)


def test_the_pole_or_cut_of_a_kernel_is_reported():
    plant = tds.system(lambda s, order=3.0: s + 1 + 4 * tds.gamma_kernel(s, order, 2.0))
    polynomial = np.roots(np.polyadd(np.poly([-1, -2, -2, -2]), [32]))
    assert_same_roots(tds.roots(plant, (-9, 9, 0.01, 9)).values, polynomial[polynomial.imag > 0])
    with pytest.raises(tds.TdsError, match="pole at s = -2"):
        tds.roots(plant, (-9, 9, 0, 9))
    with pytest.raises(tds.TdsError, match=r"2 roots lie right of .* pole"):
        tds.roots(plant, n=4)
    with pytest.raises(tds.TdsError, match="branch cut"):
        tds.roots(plant.at(order=1.5), (-9, -5, -1, 1))


def fractional(k):
    return tds.system("s^1.5 + 1 + k exp(-s)", k=k)


@pytest.mark.parametrize(
    "options", [{"right_of": 0}, {"n": 2}, {"region": (0, 3, 0, 9)}, {"region": (-1, 3, 1e-3, 9)}]
)
def test_a_fractional_power(options):
    with pytest.warns(tds.UncertifiedWarning, match="sampled"):
        found = tds.roots(fractional(2.0), **options)
    assert len(found) == (1 if "region" in options else 2) and not found.certified
    assert found.values[0] == pytest.approx(0.2126262865 + 1.5358440466j, rel=1e-10)


def test_the_rightmost_roots_of_a_stable_fractional_system_lie_beside_its_cut():
    with pytest.warns(tds.UncertifiedWarning, match="sampled"):
        found = tds.roots(fractional(0.5), n=6).values
    assert found[0] == pytest.approx(-0.26633838 + 1.20733142j, abs=1e-8)
    assert_roots_of(lambda s: s**1.5 + 1 + 0.5 * np.exp(-s), found)
    assert np.round(found.imag / (2 * np.pi)).tolist() == [0, 0, 1, -1, 2, -2]


def test_a_branch_cut_in_the_region_is_reported():
    with pytest.raises(tds.TdsError, match="branch cut"):
        tds.roots(fractional(2.0), (-1, 3, -9, 9))


def test_a_region_of_an_entire_function_is_searched_to_its_far_end():
    with pytest.warns(tds.UncertifiedWarning):
        found = tds.roots(lambda s: jnp.sin(s) * (s - 1) ** 2, (0.5, 200, -1, 1))
    np.testing.assert_allclose(found.values, [*np.pi * np.arange(63, 0, -1), 1], rtol=1e-11)
    assert found.multiplicities.tolist() == [1] * 63 + [2]
