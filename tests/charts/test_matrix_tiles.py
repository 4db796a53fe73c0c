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
        np.random.default_rng(1).normal(size=(2, N, N)) / 2 - np.multiply.outer([0, 0.1], np.eye(N))
    ),
}


def plant_of(A, B):
    return tds.system(lambda s, k, tau: s * jnp.eye(N) - A - k * B * jnp.exp(-s * tau))


@pytest.fixture
def mostly_by_tiles(monkeypatch):
    def rightmost(self, nodes, guesses, are_left):
        assert len(nodes) < 0.05 * np.prod(self.shape)  # those near a double root
        return alone(self, nodes, guesses, are_left)

    alone = Nodes.rightmost
    monkeypatch.setattr(Nodes, "rightmost", rightmost)


@pytest.mark.parametrize("name", STATES)
def test_against_collocation(name, mostly_by_tiles):
    A, B = STATES[name]
    plant = plant_of(A, B)
    chart, counts = tds.chart(plant, GRID), tds.chart(plant, GRID, quantity="count")
    assert chart.certified.all() and (chart.stable == counts.stable).all()
    for i, j in np.random.default_rng(2).integers(0, 40, (6, 2)):
        coefs = [[-A, np.eye(N)], [-GRID["k"][i] * B, 0 * B]]
        roots = collocation_roots(coefs, [0, GRID["tau"][j]], 16)
        assert chart.abscissa[i, j] == pytest.approx(roots[0].real, abs=1e-9)
        assert counts.unstable[i, j] == (roots.real > 0).sum()


def test_every_node_in_mixed_units(mostly_by_tiles):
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


@pytest.mark.slow
def test_a_complex_neutral_matrix_whose_lead_varies(mostly_by_tiles):
    A, B = STATES["dense"]
    A, mass = A + 0.3j * B.T - 0.5 * np.eye(N), np.diag(np.linspace(0, 0.5, N))

    def coefs(k):
        return [[-A, np.eye(N) + k * mass], [-k * B, 0.05 * B]]

    def function(s, k, tau):
        plain, delayed = (row[0] + s * row[1] for row in coefs(k))
        return plain + delayed * jnp.exp(-s * tau)

    grid = {"k": np.linspace(-0.6, 0.6, 41), "tau": np.linspace(0.2, 1, 40)}
    chart = tds.chart(tds.system(function), grid)
    for i, j in [(20, 7), (0, 39), (40, 0), (31, 22)]:
        root = collocation_roots(coefs(grid["k"][i]), [0, grid["tau"][j]], 20)[0]
        assert chart.abscissa[i, j] + 1j * chart.frequency[i, j] == pytest.approx(root, abs=1e-9)


def test_a_node_is_solved_as_it_was_written():
    """Separated, (k - c)^2 is a sum that cancels to the wrong sign."""
    rates = jnp.arange(1.0, N + 1)

    def function(s, k):
        gap = k * np.eye(N)[0] - 10000.1 * np.eye(N)[0]
        return jnp.diag(s + gap * gap + rates * (rates > 1) * (1 + 0.1 * jnp.exp(-s)))

    chart = tds.chart(tds.system(function), {"k": [10000.1 + 4e-5]})
    assert chart.abscissa[0] == pytest.approx(-1.6e-9, rel=1e-3)
