"""tds.track_roots, against Lambert W and the crossings that Samukham et al. report."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.special import lambertw
from test_roots import assert_same_roots, lambert_roots, within

import tdsjax as tds


@pytest.fixture(scope="module")
def plant():
    return tds.system("s + a + k exp(-s tau)", a=0.0, k=1.0, tau=1.0)


def present(row):
    return row[np.isfinite(row)]


def test_each_column_follows_one_branch_of_lambert_w(plant):
    locus = tds.track_roots(plant, "k", [1.0, 1.5, 4.0, 30.0, 2.0], n=6)
    expected = lambertw(-locus.values[:, None] + 0j, [0, -1, 1, -2, 2, -3], tol=1e-15)
    np.testing.assert_allclose(locus.roots, expected, rtol=1e-11)
    assert repr(locus) == "RootLocus(k from 1 to 2, 5 values, 6 branches, certified)"


@pytest.mark.parametrize("meeting", [[], [np.exp(-1)]])
def test_two_branches_pass_through_a_double_root(plant, meeting):
    gains = np.sort([*np.linspace(0.2, 0.6, 12), *meeting])
    locus = tds.track_roots(plant, "k", gains, n=2)
    assert locus.roots.shape[1] == 2 and locus.certified.all()
    for k, row in zip(gains, locus.roots, strict=True):
        expected = [-1, -1] if k in meeting else lambertw(-k + 0j, [0, -1], tol=1e-15)
        assert_same_roots(row, expected, rtol=1e-9)


def test_roots_leave_for_infinity_and_return_elsewhere(plant):
    locus = tds.track_roots(plant.at(a=1.0), "k", np.linspace(-1.5, 1.5, 7), n=3)
    for k, row in zip(locus.values, locus.roots, strict=True):
        expected = lambert_roots(1, k) if k else np.array([-1.0])
        assert len(present(row)) == (1 if k == 0 else 3 if k < 0 else 4)
        assert_same_roots(present(row), expected[np.argsort(-expected.real)][: len(present(row))])


def test_roots_that_arrive_from_the_left_start_new_branches(plant):
    locus = tds.track_roots(plant.at(a=1.0, k=2.0), "tau", (0, 12), right_of=-0.1)
    assert len(locus.values) == 201 and np.isnan(locus.abscissa[0])
    for tau, row in zip(locus.values[1::20], locus.roots[1::20], strict=True):
        expected = within(lambert_roots(1, 2, tau), (-0.1, np.inf, -np.inf, np.inf))
        assert_same_roots(present(row), expected)
    assert locus.roots.shape[1] == len(present(locus.roots[-1])) > 20


def test_a_region(plant):
    locus = tds.track_roots(plant, "k", [1, 2, 3], region=(-5, 1, 5, 10))
    np.testing.assert_allclose(locus.roots[:, 0], lambertw(-locus.values + 0j, 1), rtol=1e-9)


def test_the_rightmost_root_changes_branch_where_samukham_says():
    five_delays = "s + 1 + 3exp(-s tau) + 2.8exp(-s/4) + 0.6exp(-s) + 0.8exp(-1.5s) + exp(-2s)"
    locus = tds.track_roots(five_delays, "tau", np.linspace(0.001, 1, 101))
    leader = np.nanargmax(np.where(locus.roots.imag > 0, locus.roots.real, np.nan), axis=1)
    changes = np.flatnonzero(np.diff(leader))
    np.testing.assert_allclose(locus.values[changes], [0.08, 0.33, 0.82], atol=0.011)
    assert leader[[0, *changes + 1]].tolist() == [0, 2, 4, 0]


def test_plots(plant):
    locus = tds.track_roots(plant, "k", np.linspace(1, 3, 5), n=4)
    ax = locus.plot(Figure().subplots())
    first, second, rightmost = (line.get_ydata() for line in ax.lines[:3])
    np.testing.assert_array_equal([first, second], locus.roots.real[:, ::2].T)
    np.testing.assert_array_equal(rightmost, first)
    assert ax.get_legend_handles_labels()[1] == ["rightmost root", "unstable"]
    ax = locus.plot(Figure().subplots(), view="plane")
    assert len(ax.collections[0].get_offsets()) == 20
    empty = tds.track_roots(plant, "k", [1.0], right_of=5)
    for view in ("real", "plane"):
        assert empty.plot(Figure().subplots(), view=view).get_title() == "Root locus"
    with pytest.raises(tds.TdsError, match="view"):
        locus.plot(view="3d")


def test_a_chain_that_hides_the_rightmost_roots_is_flagged():
    with pytest.warns(tds.UncertifiedWarning, match="first at k = 0.5: .* chain of roots"):
        locus = tds.track_roots("(1 + exp(-0.3s)) s + k", "k", [0.5], n=2)
    assert not locus.certified.any()


@pytest.mark.parametrize(
    ("parameter", "values", "options", "cause"),
    [
        ("gain", (0, 1), {}, "gain"),
        (["k"], (0, 1), {}, "Name one parameter"),
        ("k", [], {}, "flat array"),
        ("k", [[1, 2]], {}, "flat array"),
        ("k", (0, np.inf), {}, "finite"),
        ("tau", (1, -1), {}, "negative"),
        ("k", (0, 1), {"n": 2, "right_of": 0}, "exactly one"),
        ("k", [1.0], {"n": 5000}, "limit is 2,000"),
        ("tau", [0.1, 50.0], {"right_of": -1}, "at tau = 50: "),
    ],
)
def test_bad_input(plant, parameter, values, options, cause):
    with pytest.raises(tds.TdsError, match=cause):
        tds.track_roots(plant, parameter, values, **options)
