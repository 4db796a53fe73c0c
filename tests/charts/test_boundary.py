"""Switching curves, against those that are known in closed form."""

import math
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest

import tdsjax as tds

# Stable exactly where 0 < k tau < pi / 2; the root on the upper boundary is i k.
INTEGRATOR = tds.system("s + k exp(-s tau)")
GRID = {"k": np.linspace(-0.47, 3, 30), "tau": np.linspace(0.1, 2, 25)}


@pytest.mark.parametrize("quantity", ["abscissa", "count"])
def test_curves_lie_on_the_true_boundary(quantity):
    found = tds.chart(INTEGRATOR, GRID, quantity=quantity).boundary()
    line, hyperbola = sorted(found.curves, key=lambda curve: curve.frequencies.max())
    np.testing.assert_allclose(hyperbola.points.prod(axis=1), math.pi / 2, 1e-10)
    np.testing.assert_allclose(hyperbola.frequencies, hyperbola.points[:, 0], 1e-10)
    assert len(set(np.sign(np.diff(hyperbola.points[:, 0])))) == 1
    np.testing.assert_allclose([line.points[:, 0], line.frequencies], 0, 0, 1e-11)
    np.testing.assert_allclose(np.sort(line.points[:, 1]), GRID["tau"])
    assert found.certified.all()
    assert len(found.plot().collections[0].get_segments()) == len(found.points) - 2
    plt.close("all")


def test_a_loop_is_closed():
    plant = tds.system("s + (1 + x^2 + y^2) exp(-s)")
    axis = np.linspace(-1, 1, 21)
    (curve,) = tds.chart(plant, {"x": axis, "y": axis}, quantity="count").boundary().curves
    np.testing.assert_allclose((curve.points**2).sum(axis=1), math.pi / 2 - 1, 1e-9)
    np.testing.assert_array_equal(curve.points[0], curve.points[-1])


def test_one_axis_with_a_node_on_the_boundary():
    found = tds.chart(
        INTEGRATOR.at(tau=1.0), {"k": np.linspace(-1, 3, 9)}, quantity="count"
    ).boundary()
    np.testing.assert_allclose(found.points[:, 0], [0, math.pi / 2], 0, 1e-11)
    assert found.curves == []


def test_no_boundary():
    found = tds.chart(INTEGRATOR, {"k": [0.5, 1], "tau": [0.5, 1]}, quantity="count").boundary()
    assert found.points.shape == (0, 2)
    assert "0 points" in repr(found)
    assert found.plot().get_xlabel() == "$k$"
    plt.close("all")


def test_a_chart_without_its_system_is_only_interpolated():
    found = replace(tds.chart(INTEGRATOR, GRID), system=None).boundary()
    np.testing.assert_allclose(found.curves[0].points.prod(axis=1), math.pi / 2, 1e-2)
    assert not found.refined
    assert not found.certified.any()
    assert "not refined" in repr(found)
