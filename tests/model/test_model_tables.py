"""Tables over a grid hold the entries of the form, each along only its own axes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import tdsjax as tds
from tdsjax.model.grids import check_grid
from tdsjax.model.layouts import Expand
from tdsjax.model.tables import tabulate

a, b = np.linspace(0, 1, 3), np.array([0.5, 0.7, 2.0, 3.0])


def test_an_entry_has_only_the_axes_that_it_depends_on():
    tables = tabulate(tds.system("s + a^2 exp(-s (b + c))", c=1.0), {"b": b, "a": a})
    np.testing.assert_array_equal(tables.form.coefs[1][0], a[None] ** 2, strict=True)
    np.testing.assert_array_equal(tables.form.delays[1], b[:, None] + 1, strict=True)
    assert tables.form.coefs[0][1].shape == (1, 1)


def test_a_matrix_is_expanded_unless_asked_otherwise():
    plant = tds.system(lambda s, a, b: jnp.array([[s, -b], [a * jnp.exp(-s), s]]))
    np.testing.assert_allclose(tabulate(plant, {"a": a, "b": b}).form.coefs[1][0], np.outer(a, b))
    delayed = tabulate(plant, {"a": a, "b": b}, expand=Expand.ENTRIES).form.coefs[1][0]
    np.testing.assert_array_equal(delayed, a.reshape(3, 1, 1, 1) * [[0, 0], [1, 0]], strict=True)


def test_a_coefficient_that_only_jax_can_compute():
    plant = tds.system(lambda s, a, b: s + jax.scipy.special.erf(a * b) * jnp.exp(-s))
    long = np.linspace(0, 1, 5000)
    found = tabulate(plant, {"a": long, "b": b}).form.coefs[1][0]
    np.testing.assert_allclose(found, scipy.special.erf(np.outer(long, b)))


def test_an_analytic_function_has_no_table():
    assert tabulate(tds.system("s^a + 1"), {"a": b}) is None
    with pytest.raises(tds.TdsError, match="negative delay -0.5 at h = -0.5"):
        tabulate(tds.system("s^1.5 + 2 exp(-s h) / (s + 1)"), {"h": b[:2] - 1})


@pytest.mark.parametrize("check", [tabulate, check_grid])
@pytest.mark.parametrize(
    ("axes", "cause"),
    [
        ({"a": a, "b": b - 3.1}, "negative delay -2.6 at b = -2.6"),
        ({"a": [2, 2], "b": b}, "NaN or infinite at a = 2"),
        ({"a": [], "b": b}, "axis a is empty"),
        ({"a": [0, np.nan], "b": b}, "NaN"),
        ({"a": a}, "No value for the parameter b"),
        ({"a": a, "b": b, "c": b}, "Unknown parameter 'c'"),
    ],
)
def test_a_bad_grid_is_refused_with_the_place(check, axes, cause):
    with pytest.raises(tds.TdsError, match=cause):
        check(tds.system("s + exp(-s b) / (2 - a)"), axes)


def test_a_grid_too_big_for_a_table_can_still_be_checked():
    plant, axis = tds.system("s + exp(-s (a - b))"), np.linspace(0, 1, 30_000)
    with pytest.raises(tds.TdsError, match="6.7 GiB"):
        tabulate(plant, {"a": axis, "b": axis})
    assert check_grid(plant, {"a": axis[::10], "b": axis[::10]}).invalid == 3000 * 2999 // 2
    assert check_grid(plant, {"a": axis[::10] + 1, "b": axis[::10]}).invalid == 0
    found = check_grid(
        plant, {"a": np.append(axis[::10] + 1, 0.999), "b": np.append(a[:1].repeat(3000), 1)}
    )
    assert found.invalid == 1 and "at a = 0.999, b = 1" in found.causes


def test_faults_along_different_axes_of_a_large_grid_are_counted_once():
    axis = np.arange(-2.0, 4998.0)
    found = check_grid(tds.system("s + exp(-s b) / a"), {"a": axis, "b": axis})
    assert found.invalid == 5000**2 - 4999 * 4998
    assert "infinite at a = 0" in found.causes and "delay -2 at b = -2" in found.causes
    assert found.sample == {"a": -2, "b": 0}


def test_a_bad_entry_is_replaced_by_the_nearest_good_one():
    tables = tabulate(tds.system("s + exp(-s (b - 2.5 a)) / a"), {"a": a, "b": b})
    np.testing.assert_array_equal(tables.invalid, [[1, 1, 1, 1], [1, 1, 0, 0], [1, 1, 1, 0]])
    np.testing.assert_array_equal(tables.form.coefs[1][0], [[2], [2], [1]])
    np.testing.assert_array_equal(tables.form.delays[1], [b, [0.75, 0.75, 0.75, 1.75], [0.5] * 4])
