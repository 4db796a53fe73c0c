"""Charts of the H-infinity norm."""

import numpy as np
import pytest
from gain_grid import greatest_gain

import tdsjax as tds

LOOP = tds.transfer("k exp(-s L) / s")
SENSITIVITY = 1 / (1 + LOOP)
GRID = {"k": [0.3, 1.0, 2.0], "L": [0.0, 0.5, 1.0]}


@pytest.fixture(scope="module")
def found():
    return tds.chart(SENSITIVITY, GRID, quantity="hinf_norm")


def test_each_node_has_the_norm_of_a_fine_grid(found):
    def expected(k, L):
        gain = greatest_gain(lambda s: s / (s + k * np.exp(-s * L)))
        return max(gain, 1.0) if k * L < np.pi / 2 else np.inf

    norms = np.vectorize(expected)(*np.ix_(*GRID.values()))
    np.testing.assert_allclose(found.hinf_norm, norms, rtol=1e-8)
    assert found.certified.all() and (found.stable == (norms < np.inf)).all()
    s = 1j * found.frequency[1, 2]
    assert abs(s / (s + np.exp(-s))) == pytest.approx(norms[1, 2])


def test_it_is_saved_sliced_and_drawn(found, tmp_path):
    found.save(tmp_path / "map.npz")
    again = tds.load(tmp_path / "map.npz")
    assert again.quantity == "hinf_norm" and (again.hinf_norm == found.hinf_norm).all()
    assert len(again.boundary().points) == 2
    assert "norm" in again.plot().figure.axes[-1].get_ylabel()
    assert "norm" in again.at(L=1.0).plot().get_ylabel()


def test_a_store_tells_transfers_with_the_same_modes_apart(found, tmp_path):
    options = {"quantity": "hinf_norm", "store": tmp_path / "map.zarr"}
    assert (tds.chart(SENSITIVITY, GRID, **options).hinf_norm[:] == found.hinf_norm).all()
    with pytest.raises(tds.TdsError, match="store"):
        tds.chart(2 * SENSITIVITY, GRID, **options)


def test_a_negative_delay_is_masked():
    with pytest.warns(tds.UncertifiedWarning, match="masked"):
        found = tds.chart(SENSITIVITY, GRID | {"L": [-1.0, 0.5]}, quantity="hinf_norm")
    assert np.isnan(found.hinf_norm[:, 0]).all() and found.certified[:, 1].all()


@pytest.mark.slow
def test_gains_of_zero_take_their_poles_and_zeros_along():
    block = 1 / (1 + tds.transfer("exp(-s) / (2 s + 1)") * "1 + ki / s + kd s")
    grid = {"ki": [0.0, 0.3], "kd": [0.0, 0.4]}

    def expected(ki, kd):
        return greatest_gain(lambda s: 1 / (1 + np.exp(-s) / (2 * s + 1) * (1 + ki / s + kd * s)))

    found = tds.chart(block, grid, quantity="hinf_norm")
    np.testing.assert_allclose(
        found.hinf_norm, np.vectorize(expected)(*np.ix_(*grid.values())), 1e-8
    )


def test_bad_requests():
    with pytest.raises(tds.TdsError, match="no input or output"):
        tds.chart(SENSITIVITY.system, GRID, quantity="hinf_norm")
    with pytest.raises(tds.TdsError, match="Use method='ccr' for quantity='hinf_norm'"):
        tds.chart(SENSITIVITY, GRID, quantity="hinf_norm", method="galerkin")
