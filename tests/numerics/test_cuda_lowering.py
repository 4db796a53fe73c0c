"""No kernel that runs at each node, or at each frequency, calls the host when lowered for CUDA."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tdsjax as tds
from tdsjax import examples
from tdsjax.charts import norms, pointwise
from tdsjax.charts.tiles import compiled
from tdsjax.model.system import form_of
from tdsjax.numerics import batching
from tdsjax.spectrum.continuation import continue_roots

# cuSOLVER's and cuBLAS's routines that work in device memory. Its general `eig` does not.
ON_DEVICE = re.compile(r"cu(solver|blas)?_(getrf|syevd|gesvdj?|gesvdp|lu_pivots_to_perm)|mhlo.topk")
GRID = {"b": np.linspace(0.1, 0.5, 70), "tau": np.linspace(0.1, 1, 70)}
SIX = np.eye(6)


def matrix(s, b=0.3, tau=1.0):
    return s * SIX + np.tri(6) + b * jnp.exp(-s * tau) / 6


def descriptor(s, b=0.3, tau=1.0):
    return s * np.diag([1.0] * 5 + [0]) + np.tri(6) + b * jnp.exp(-s * tau) * np.eye(6, k=1)


def neutral_matrix(s, b=0.3, tau=1.0):
    return matrix(s, b, tau) + 0.1 * s * np.tri(6).T * jnp.exp(-s * tau)


def resolvent(s, b=0.3, tau=1.0):
    return s + jnp.sqrt(s + 1) + b * jnp.exp(-s * tau) / jnp.linalg.det(s * SIX + np.tri(6))


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


PLANTS = {
    "scalar": lambda: examples.two_delays.system,
    "neutral": lambda: examples.pekar_neutral.system,
    "kernels": lambda: examples.distributed_exact.system,
    "factored": lambda: tds.system("(s + 1)^30 + exp(-s)"),
    "matrix": lambda: tds.system(matrix),
    "descriptor": lambda: tds.system(descriptor),
    "neutral matrix": lambda: tds.system(neutral_matrix),
    "analytic": lambda: tds.system("s + sqrt(s^2 + 3 s + b) + exp(-s)", b=1.0),
    "analytic with a determinant": lambda: tds.system(resolvent),
}
QUICK = ("scalar", "factored", "matrix", "analytic")


def host_calls(call):
    text = jax.jit(call).trace().lower(lowering_platforms=("cuda",)).as_text()
    return {
        name for name in re.findall(r"custom_call @([\w.]+)", text) if not ON_DEVICE.match(name)
    }


def forms(kind):
    return jax.tree.map(lambda x: np.stack([x] * 8), form_of(PLANTS[kind]()))


@pytest.fixture
def lowered(monkeypatch):
    """The name of each kernel that is launched, with its calls to the host."""
    calls, run_batch = {}, batching.run_batch

    def lower_and_run(kernel, lanes, *shared, **settings):
        name = getattr(kernel, "func", kernel).__name__
        if name not in calls:
            calls[name] = host_calls(lambda: kernel(lanes, *shared))
        return run_batch(kernel, lanes, *shared, **settings)

    monkeypatch.setattr(batching, "run_batch", lower_and_run)
    return calls


def test_a_call_to_the_host_is_seen():
    assert host_calls(lambda: jnp.linalg.eigvals(jnp.ones((3, 3), complex)))


@pytest.mark.parametrize("kind", [x if x in QUICK else slow(x) for x in PLANTS])
def test_single_nodes(kind):
    lanes = forms(kind)
    assert not host_calls(lambda: pointwise.count_kernel(lanes))
    assert not host_calls(lambda: pointwise.rightmost_kernel((lanes, np.ones(8, complex)), 1))


@pytest.mark.slow
def test_continuation():
    ends, roots = [forms("scalar")] * 2, np.ones((8, 4), complex)
    assert not host_calls(lambda: jax.vmap(continue_roots)(*ends, roots))


@pytest.mark.parametrize(
    ("function", "kernels"),
    [
        ("s + 1 + b exp(-s tau)", 3),
        ("s + 1 + 0.2 b s exp(-s tau)", 6),
        (matrix, 3),
        slow(descriptor, 3),
        slow(lambda s, b, tau: s + 1 + b * tds.uniform_kernel(s, 0.0, tau), 3),
    ],
)
def test_tiles(function, kernels, monkeypatch):
    def lower(kernel, lanes, *shared, batch, axis=-1):
        whole = jax.tree.map(lambda x: np.repeat(x, batch, axis), lanes)
        calls.append(host_calls(lambda: kernel(whole, *shared)))

    calls = []
    monkeypatch.setattr(compiled, "run_batches", lower)
    monkeypatch.setattr(compiled, "_compiled", set())
    compiled.Compiled(pointwise.Nodes(tds.system(function), GRID).tile_tables)
    assert calls == [set()] * kernels


TRANSFERS = {
    "scalar": lambda: tds.transfer("b exp(-s tau) / (s^2 + s + 1)", b=0.3, tau=1.0).feedback(),
    "matrix": lambda: (
        tds.transfer((-np.tri(6), SIX[:, :2], SIX[-2:], np.zeros((2, 2))))
        * tds.transfer("b exp(-s tau)", b=0.3, tau=1.0)
    ).feedback(),
    "analytic": lambda: tds.transfer("b exp(-s tau) / (sqrt(s^2 + 3 s + 1) + s)", b=0.3, tau=1.0),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", TRANSFERS)
def test_norms(kind, monkeypatch):
    def lower(kernel, lanes, *shared, **_):
        raise StopIteration(host_calls(lambda: kernel(lanes, *shared)))

    monkeypatch.setattr(norms, "run_batches", lower)
    with pytest.raises(StopIteration) as stop:
        norms._norms(TRANSFERS[kind](), GRID)
    assert stop.value.value == set()


@pytest.mark.slow
@pytest.mark.parametrize("kind", TRANSFERS)
def test_frequency_responses(kind, lowered):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tds.UncertifiedWarning)
        tds.frequency_response(TRANSFERS[kind](), np.geomspace(0.1, 10, 20)).phase  # noqa: B018
    assert lowered and not any(lowered.values())


@pytest.mark.slow
def test_periodic_charts(lowered):
    def mathieu(t, delta, eps):
        return [jnp.array([[0, 1], [-delta - eps * jnp.cos(t), -0.1]]), -0.15 * np.eye(2, k=-1)]

    grid = {"delta": np.linspace(0.5, 4, 12), "eps": np.linspace(0, 2, 12)}
    tds.chart(tds.periodic(mathieu, [0, 2 * np.pi], period=2 * np.pi), grid)
    assert lowered and not any(lowered.values())
