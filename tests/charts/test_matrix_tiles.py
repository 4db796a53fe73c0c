"""Charts of matrices by tiles, against Lambert's W and collocation."""

import jax.numpy as jnp
import numpy as np
import pytest
from collocation import collocation_roots
from scipy.special import lambertw

import tdsjax as tds
from tdsjax.charts.pointwise import Nodes
from tdsjax.model.forms import Separated
from tdsjax.model.separation import separated
from tdsjax.model.system import form_of
from tdsjax.spectrum.evaluators.registry import kind_of

N = 6
BASIS = np.random.default_rng(0).normal(size=(N, N)) * np.geomspace(1e-2, 1e2, N)[:, None]
GRID = {"k": np.linspace(0.1, 1.5, 40), "tau": np.linspace(0.1, 2.5, 40)}
STIFFNESS = 2 * np.eye(3) - np.eye(3, k=1) - np.eye(3, k=-1)
STATES = {
    "masses": (
        np.block([[0 * STIFFNESS, np.eye(3)], [-STIFFNESS, -0.05 * STIFFNESS]]),
        -np.outer(np.eye(N)[5], np.eye(N)[3]),
    ),
    "defective": (np.eye(N, k=-1) - np.eye(N), -np.eye(N, k=N - 1)),
    "stiff": (np.diag(-np.geomspace(0.5, 1e4, N)), -np.ones((N, N)) / 2),
    "dense": tuple(
        np.random.default_rng(1).normal(size=(2, N, N)) / 2 - [[[0]], [[0.1]]] * np.eye(N)
    ),
}


def plant_of(A, B):
    return tds.system(lambda s, k, tau: s * jnp.eye(N) - A - k * B * jnp.exp(-s * tau))


@pytest.fixture
def tiles_alone(monkeypatch):
    monkeypatch.delattr(Nodes, "_run")


@pytest.mark.parametrize("name", STATES)
def test_against_collocation(name, tiles_alone):
    A, B = STATES[name]
    plant = plant_of(A, B)
    chart, counts = tds.chart(plant, GRID), tds.chart(plant, GRID, quantity="count")
    assert chart.certified.all() and (chart.stable == counts.stable).all()
    for i, j in np.random.default_rng(2).integers(0, 40, (6, 2)):
        coefs = [[-A, np.eye(N)], [-GRID["k"][i] * B, 0 * B]]
        roots = collocation_roots(coefs, [0, GRID["tau"][j]], 16)
        assert chart.abscissa[i, j] == pytest.approx(roots[0].real, abs=1e-9)
        assert counts.unstable[i, j] == (roots.real > 0).sum()


def test_every_node_in_mixed_units(tiles_alone):
    a, b = np.linspace(0.1, 2, N), np.array([1, -0.5, 2, 3, -2, 2.5])
    plant = plant_of(*(-BASIS * x @ np.linalg.inv(BASIS) for x in (a, b)))
    k, tau = (x[..., None, None] for x in np.meshgrid(*GRID.values(), indexing="ij"))
    roots = lambertw(-k * b * tau * np.exp(a * tau), np.arange(-6, 7)[:, None]) / tau - a
    np.testing.assert_allclose(tds.chart(plant, GRID).abscissa, roots.real.max((2, 3)), atol=1e-9)
    counts = tds.chart(plant, GRID, quantity="count").unstable
    np.testing.assert_array_equal(counts, (roots.real > 0).sum((2, 3)))


def test_any_writing_separates_into_the_same_function():
    A, B = STATES["dense"]

    def function(s, p, q):
        inside = jnp.asarray(A).at[1, 2].set(jnp.sin(p)) / (1 + q) + p * (q * B) @ A
        gains = jnp.outer(A[0], jnp.array([p, q, 0, 1, p * q, 0]))
        return s * s * (np.eye(N) + q * B @ B.T) + s * inside + gains * jnp.exp(-s * p)

    plant, axes = tds.system(function), {"p": np.array([0.3, 0.7]), "q": np.array([0.2, 1.1])}
    form = form_of(separated(plant, axes).at(p=0.7, q=1.1))
    assert isinstance(form, Separated) and len(form.gains) < 12
    np.testing.assert_allclose(kind_of(form).value(form.rows, 1 + 2j), function(1 + 2j, 0.7, 1.1))
