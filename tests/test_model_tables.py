"""Tables over a grid hold the entries of the form, each along only its own axes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import tdsjax as tds
from tdsjax.model.tables import check_grid, tabulate

a, b = np.linspace(0, 1, 3), np.array([0.5, 0.7, 2.0, 3.0])


def test_an_entry_has_only_the_axes_that_it_depends_on():
    tables = tabulate(tds.system("s + a^2 exp(-s (b + c))", c=1.0), {"b": b, "a": a})
    np.testing.assert_array_equal(tables.coefs[1][0], a[None] ** 2, strict=True)
    np.testing.assert_array_equal(tables.delays[1], b[:, None] + 1, strict=True)
    assert tables.coefs[0][1].shape == (1, 1)


def test_a_matrix_is_expanded_unless_asked_otherwise():
    plant = tds.system(lambda s, a, b: jnp.array([[s, -b], [a * jnp.exp(-s), s]]))
    np.testing.assert_allclose(tabulate(plant, {"a": a, "b": b}).coefs[1][0], np.outer(a, b))
    delayed = tabulate(plant, {"a": a, "b": b}, expand=False).coefs[1][0]
    np.testing.assert_array_equal(delayed, a.reshape(3, 1, 1, 1) * [[0, 0], [1, 0]], strict=True)


def test_a_coefficient_that_only_jax_can_compute():
    plant = tds.system(lambda s, a, b: s + jax.scipy.special.erf(a * b) * jnp.exp(-s))
    long = np.linspace(0, 1, 5000)
    found = tabulate(plant, {"a": long, "b": b}).coefs[1][0]
    np.testing.assert_allclose(found, scipy.special.erf(np.outer(long, b)))


def test_an_analytic_function_has_no_table():
    assert tabulate(tds.system("s^a + 1"), {"a": b}) is None
    with pytest.raises(tds.TdsError, match="negative delay -0.5 at h = -0.5"):
        tabulate(tds.system("s^1.5 + 2 exp(-s h) / (s + 1)"), {"h": b - 1})


@pytest.mark.parametrize("check", [tabulate, check_grid])
@pytest.mark.parametrize(
    ("axes", "cause"),
    [
        ({"a": a, "b": b - 0.6}, "negative delay -0.1 at b = -0.1"),
        ({"a": a + 1, "b": b}, "NaN or infinite at a = 2"),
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
    with pytest.raises(tds.TdsError, match="negative delay"):
        check_grid(plant, {"a": axis, "b": axis})
    check_grid(plant, {"a": axis[::10] + 1, "b": axis[::10]})
    with pytest.raises(tds.TdsError, match="at a = 0.999, b = 1"):
        check_grid(
            plant, {"a": np.append(axis[::10] + 1, 0.999), "b": np.append(a[:1].repeat(3000), 1)}
        )
