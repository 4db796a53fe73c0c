"""Rouché steps, balls and grown regions (Turkulov, Rapaić and Malti)."""

import math

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import ndimage

import tdsjax as tds

TWO_DELAYS = tds.system("s^2 + 2 s exp(-s tau1) + exp(-s tau2)", tau1=0.0, tau2=0.0)
DISTRIBUTED = tds.system("s^2 + k s + 1 - exp(-tau (s + k))", tau=0.05, k=1.0)
# Stable exactly where 0 < k tau < pi / 2.
INTEGRATOR = tds.system("s + k exp(-s tau)", k=1.0, tau=1.0)


def winding_counts(function, top=12.0):
    """Unstable roots of s^2 + lower terms, by unwrapping the phase along the axis."""
    phases = np.unwrap(np.angle(function(1j * np.linspace(0, top, 1500))), axis=-1)
    return np.round(1 - (phases[..., -1] - phases[..., 0]) / np.pi).astype(int)


def test_rays_of_the_paper():
    half = math.sqrt(0.5)
    rays = {"tau1": [1, 0, half, -1], "tau2": [0, 1, half, 0]}
    expected = [0.6506451423, 2.7424693944, 0.9155748757, 0]
    np.testing.assert_allclose(tds.stability_distance(TWO_DELAYS, rays), expected, 0, 1e-9)
    limited = tds.stability_distance(TWO_DELAYS, rays, limit=0.8)
    np.testing.assert_allclose(limited, np.minimum(expected, 0.8), 0, 1e-9)


def test_rays_from_an_unstable_point_end_where_the_count_changes():
    start, angles = np.array([0.88, 2.73]), np.array([0.3, 2.0, 3.5, 5.0])
    rays = np.array([np.cos(angles), np.sin(angles)])
    plant = TWO_DELAYS.at(tau1=start[0], tau2=start[1])
    ends = np.asarray(tds.stability_distance(plant, {"tau1": rays[0], "tau2": rays[1]}))
    shares = np.append(np.linspace(0, 0.98, 20), 1.02)
    tau1, tau2 = (start[:, None, None] + (rays * ends)[..., None] * shares)[..., None]
    counts = winding_counts(lambda s: s**2 + 2 * s * np.exp(-s * tau1) + np.exp(-s * tau2))
    assert (counts[:, :-1] == 2).all()
    assert (counts[:, -1] != 2).all()


def test_a_curve():
    distance = tds.stability_distance(INTEGRATOR, lambda t: {"k": jnp.exp(t), "tau": jnp.cosh(t)})
    assert distance == pytest.approx(0.5 * math.log(math.pi - 1), 1e-9)


@pytest.mark.parametrize("norm", [1, 3, math.inf])
def test_balls_stop_short_of_the_boundary_but_not_by_much(norm):
    k, tau = np.meshgrid(np.linspace(0.8, 2, 5), np.linspace(0.6, 2, 5))
    radii = np.asarray(tds.stability_radius(INTEGRATOR, {"k": k, "tau": tau}, norm=norm))
    gains = np.geomspace(0.1, 10, 20_001)
    offsets = [gains - k[..., None], math.pi / 2 / gains - tau[..., None]]
    distances = np.minimum(np.linalg.norm(offsets, norm, axis=0).min(axis=-1), k)
    assert (radii < distances).all()
    assert (radii > 0.3 * distances).all()


@pytest.mark.parametrize(
    ("plant", "bounds", "function"),
    [
        (
            TWO_DELAYS,
            {"tau1": (0, 2.5), "tau2": (0, 4)},
            lambda s, tau1, tau2: s**2 + 2 * s * np.exp(-s * tau1) + np.exp(-s * tau2),
        ),
        (
            DISTRIBUTED,
            {"tau": (0.05, 20), "k": (0.01, 1)},
            lambda s, tau, k: s**2 + k * s + 1 - np.exp(-tau * (s + k)),
        ),
    ],
    ids=["two_delays", "distributed"],
)
def test_the_region_covers_its_component(plant, bounds, function):
    region = tds.stability_region(plant, bounds, resolution=1024)
    nodes = np.meshgrid(*(np.linspace(*ends, 50) for ends in bounds.values()), indexing="ij")
    counts = winding_counts(lambda s: function(s, *(axis[..., None] for axis in nodes)), 6.0)
    inside = region.contains(**dict(zip(bounds, nodes, strict=True)))
    labels = ndimage.label(counts == 0)[0]
    assert (region.unstable, region.certified) == (0, True)
    assert (counts[inside] == 0).all()
    assert inside[labels == labels[0, -1 if "k" in bounds else 0]].mean() >= 0.99


def test_the_true_boundary_runs_through_the_undecided_cells():
    bounds = {"k": (0.5, 2), "tau": (0, 2)}
    region = tds.stability_region(INTEGRATOR.at(k=2.0, tau=2.0), bounds, resolution=128)
    area = 2 * (2 - math.pi / 4) - math.pi / 2 * math.log(8 / math.pi)
    assert region.unstable == 2
    assert region.volume < area < region.volume + 3 * region.undecided.mean()
    gains = np.linspace(0.8, 1.99, 50)
    cells = ((gains - 0.5) / 1.5 * 128).astype(int), (math.pi / 4 / gains * 128).astype(int)
    assert not region.inside[cells].any()
    assert ndimage.binary_dilation(region.undecided)[cells].all()
    assert region.contains(k=2, tau=2) is True
    assert region.contains(k=2.1, tau=2) is False
    assert "undecided" in repr(region)
    assert region.plot().get_ylabel() == r"$\tau$"
    plt.close("all")


def test_three_parameters():
    plant = tds.system("s + k exp(-s (tau + h))", k=1.0, tau=0.5, h=0.5)
    region = tds.stability_region(plant, {"k": (0.5, 2), "tau": (0, 1), "h": (0, 1)}, resolution=32)
    k, tau, h = np.random.default_rng(0).uniform([0.5, 0, 0], [2, 1, 1], (2000, 3)).T
    inside = region.contains(k=k, tau=tau, h=h)
    assert (k * (tau + h))[inside].max() < math.pi / 2
    assert (k * (tau + h))[~inside].min() > 1.35


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: tds.stability_distance(INTEGRATOR, [1, 0]), "dict"),
        (lambda: tds.stability_distance(INTEGRATOR, {"k": [1, 0], "tau": [1, 2, 3]}), "broadcast"),
        (lambda: tds.stability_distance(INTEGRATOR, {"k": 1}, limit=0), "positive"),
        (lambda: tds.stability_radius(INTEGRATOR, {"k": 1}, norm=0.5), "from 1 to inf"),
        (lambda: tds.stability_radius(INTEGRATOR, {"k": 1, "tau": [1, -1]}), "negative delay"),
        (lambda: tds.stability_region(INTEGRATOR, {"k": (2, 3)}), "outside"),
        (lambda: tds.stability_region(INTEGRATOR, {"tau": (-1, 3)}), "negative delay"),
        (lambda: tds.stability_region(INTEGRATOR.at(k=0.0), {"k": (0, 3)}), "imaginary axis"),
        (lambda: tds.stability_region(INTEGRATOR, {"k": (0, 3)}, resolution=2**40), "memory"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(tds.TdsError, match=cause):
        call()
