"""Expected values come from each eigenvalue of a Laplacian, or from collocation of the whole."""

import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from collocation import collocation_roots
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.special import lambertw

import tdsjax as tds
from tdsjax.front.cli import main
from tdsjax.model.forms import Analytic, Factored, Lag
from tdsjax.model.layouts import Expand
from tdsjax.model.system import form_of, switched_off

pytestmark = pytest.mark.filterwarnings("error::tdsjax.UncertifiedWarning")

SIX = np.array(
    [
        [1, -1, 0, 0, 0, 0],
        [0, 2, -1, -1, 0, 0],
        [0, 0, 1, 0, -1, 0],
        [-1, 0, 0, 1, 0, 0],
        [0, -1, 0, -1, 2, 0],
        [0, 0, -1, 0, 0, 1.0],
    ]
)
GRAPHS = ("complete", "star", "ring", "directed ring", "directed path", "platoon", "random")


def weights_of(name, size, seed=0):
    random, units = np.random.default_rng(seed), np.eye(size)
    ring, hub = np.roll(units, 1, axis=1), np.outer(units[0], 1 - units[0])
    links = (random.uniform(size=units.shape) < 4 / size) * random.uniform(0.5, 1.5, units.shape)
    platoon = 1.5 * np.eye(size, k=-1) + 0.5 * np.eye(size, k=1)
    graphs = 1 - units, hub + hub.T, ring + ring.T, ring, np.eye(size, k=-1), platoon
    return (*graphs, ring + links * (1 - units))[GRAPHS.index(name)]


def laplacian_of(weights):
    return np.diag(weights.sum(axis=1)) - weights


def modes_of(laplacian):
    """Without the zero. A tridiagonal matrix is made symmetric, or its eigenvalues are lost."""
    if not (np.triu(laplacian, 2).any() or np.tril(laplacian, -2).any()):
        laplacian = np.sign(laplacian) * np.sqrt(laplacian * laplacian.T)
    return np.array(sorted(np.linalg.eigvals(laplacian), key=abs)[1:], complex)


def margin_of(laplacian):
    modes = modes_of(laplacian)
    return np.min((np.pi / 2 - abs(np.angle(modes))) / abs(modes))


def consensus(s, laplacian, k, tau):
    return s * np.eye(len(laplacian)) + k * laplacian * jnp.exp(-s * tau)


def network(laplacian, **params):
    return tds.system(lambda s, k, tau: consensus(s, laplacian, k, tau), **params)


def six(s, k=1.0, tau=0.3):
    return consensus(s, SIX, k, tau)


def logarithm(form, s):
    """Of the function or the determinant that a form stands for, by NumPy alone."""
    rows = form.rows
    weights = np.exp(-s * rows.delays)
    for row, kernels in enumerate(rows.kernels):
        for x in kernels:
            z = s / x.rate if isinstance(x, Lag) else x.width * (s + x.shift)
            weights[row] *= (1 + z) ** -x.order if isinstance(x, Lag) else -np.expm1(-z) / z
    powers = np.outer(weights, s ** np.arange(rows.coefs.shape[1]))
    if not isinstance(form, Factored):
        sign, size = np.linalg.slogdet(np.atleast_2d(np.tensordot(powers, rows.coefs, 2)))
        return size + np.log(sign)
    values = list((powers * rows.coefs).sum(axis=1))
    for stage in form.wiring.stages:
        values += [values[a] * values[b] + values[c] for a, b, c in stage]
    return np.log(np.take(values, form.wiring.factors)) @ form.wiring.powers


def assert_divides(function, roots, *, removed=None, **params):
    """det D / prod (s - r) and the form of what is left have a constant ratio."""
    rest = tds.system(function, **params)
    for root in roots:
        rest = tds.deflate(rest, root)
    form, ratios = form_of(rest), []
    for s in (0.7 + 1.1j, 0.3 - 2.3j, 1.9 + 0.2j):
        sign, size = np.linalg.slogdet(np.atleast_2d(function(s, **params)))
        whole = size + np.log(sign) - np.log(s - np.array(removed or roots)).sum()
        ratios.append(whole - logarithm(form, s))
    np.testing.assert_allclose(np.exp(ratios - ratios[0]), 1, rtol=1e-8)
    assert form.is_real
    return rest


def test_the_reference_network():
    rest = tds.deflate(tds.system(six))
    assert rest.params == {"k": 1.0, "tau": 0.3}
    assert tds.delay_margin(rest, "tau") == pytest.approx(0.4725605203, abs=1e-9)
    assert tds.spectral_abscissa(rest) == pytest.approx(-0.8079699131, abs=1e-9)
    assert tds.spectral_abscissa(pickle.loads(pickle.dumps(rest)).at(k=2.0, tau=0.15)) == (
        pytest.approx(2 * -0.8079699131)
    )


def test_a_hundred_agents():
    laplacian = laplacian_of(weights_of("ring", 100))
    rest = tds.deflate(tds.state_space([-laplacian], ["tau"], tau=0.2))
    expected = lambertw(-0.2 * modes_of(laplacian)).real.max() / 0.2
    assert tds.spectral_abscissa(rest) == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize("graph", GRAPHS)
def test_a_network_of_equal_agents_splits_into_its_modes(graph):
    laplacian = laplacian_of(weights_of(graph, 100))
    rest = assert_divides(lambda s, k, tau: consensus(s, laplacian, k, tau), [0], k=0.7, tau=0.1)
    wiring = form_of(rest).wiring
    distinct = {"complete": 1, "star": 2, "ring": 50, "directed path": 1}
    assert len(wiring.factors) == distinct.get(graph, len(wiring.factors))


@pytest.mark.parametrize("graph", GRAPHS)
def test_second_order_agents_lose_a_double_root(graph):
    laplacian, units = laplacian_of(weights_of(graph, 30)), np.eye(30)
    own, position, speed = np.eye(2, k=1), np.eye(2, k=-1), np.diag([0, 1.0])

    def states(s, p, d, tau):
        gains = p * np.kron(laplacian, position) + d * np.kron(laplacian, speed)
        return s * np.eye(60) - np.kron(units, own) + gains * jnp.exp(-s * tau)

    rest = assert_divides(states, [0, 0], p=1.0, d=2.0, tau=0.1)
    assert isinstance(form_of(rest), Factored)
    with pytest.raises(tds.TdsError, match="no more often"):
        tds.deflate(rest)


@settings(max_examples=15)
@given(st.sampled_from(GRAPHS), st.integers(2, 9), st.integers(0, 99), st.booleans())
def test_late_neighbours_leave_a_window(graph, size, seed, is_transposed):
    weights = weights_of(graph, size, seed)

    def function(s, k, tau):
        value = s * np.eye(size) + k * (np.diag(weights.sum(axis=1)) - weights * jnp.exp(-s * tau))
        return value.T if is_transposed else value

    assert_divides(function, [0], k=0.8, tau=0.6)


WEIGHTS, OTHER = weights_of("random", 8), laplacian_of(weights_of("star", 8))
LAPLACIAN, UNITS, MASSES = laplacian_of(WEIGHTS), np.eye(8), np.linspace(1, 3, 8)
SPRINGS = laplacian_of(np.eye(8, k=1) + np.eye(8, k=-1))
BASIS = np.random.default_rng(1).normal(size=(8, 8))
HIDDEN = np.linalg.solve(BASIS, block_diag([[0, 2], [-2, 0]], -SIX - np.eye(6)) @ BASIS)
REACHED = np.linalg.solve(BASIS, (np.arange(8) > 1) * WEIGHTS @ BASIS)


def late(s, tau):
    return jnp.exp(-s * tau)


SPELLINGS = {
    "weights": (lambda s, W: s * UNITS + (jnp.diag(W.sum(1)) - W) * late(s, 1), [0], WEIGHTS),
    "own weights": (lambda s, W: s * UNITS + jnp.diag(W.sum(1)) - W * late(s, 1), [0], WEIGHTS),
    "two graphs": (lambda s, W: s * UNITS + LAPLACIAN * late(s, W) + OTHER * late(s, 1), [0], 0.2),
    "two parts": (lambda s, W: consensus(s, block_diag(SIX, OTHER), 1, W), [0, 0], 0.2),
    "gain with a kink": (lambda s, W: consensus(s, SIX, jnp.abs(W), 1), [0], -0.5),
    "lags": (
        lambda s, W: (
            s * UNITS + LAPLACIAN + WEIGHTS * (1 - tds.gamma_kernel(s, 2, W) * late(s, 0.5))
        ),
        [0],
        3.0,
    ),
    "free chain": (
        lambda s, W: np.diag(MASSES) * s**2 + SPRINGS * (0.1 * s + late(s, W)),
        [0, 0],
        0.2,
    ),
    "masses": (lambda s, W: jnp.diag(W) * s**2 + SPRINGS * (0.1 * s + late(s, 1)), [0, 0], MASSES),
    "moving vectors": (
        lambda s, W: s * np.eye(3) + W[:, None] * (3 * np.eye(3) - 1) * W * late(s, 1),
        [0],
        MASSES[:3],
    ),
    "many moving vectors": (
        lambda s, W: s * UNITS + W[:, None] * LAPLACIAN * W * late(s, 1),
        [0],
        MASSES,
    ),
    "shifted": (lambda s, W: (s - 0.3) * UNITS + LAPLACIAN * late(s, W), [0.3], 0.2),
    "factor s": (lambda s, W: s**2 + s * late(s, W), [0], 0.2),
    "window": (lambda s, W: s + W - W * late(s, 2), [0], 0.2),
    "shifted window": (lambda s, W: s + 2 - jnp.exp(-W) * late(s, W), [-1], 0.2),
    "square": (lambda s, W: (s + 1 - late(s, W)) ** 2 * (s + 1), [0, 0], 0.2),
    "sum of products": (lambda s, W: (s + 1) * (s + 2) * (s + 3) - 6 * late(s, W), [0], 0.2),
    "neutral": (lambda s, W: s + 0.5 * s * late(s, W) + 1 - late(s, W), [0], 0.2),
}
UNDAMPED = {
    "product": lambda s, tau: (s**2 + 4) * (s + late(s, tau)),
    "multiplied out": lambda s, tau: s**3 + 4 * s + s**2 * late(s, tau) + 4 * late(s, tau),
    "oscillators by their states": lambda s, tau: (
        s * np.eye(16)
        - np.kron([[0, 1], [-4, 0]], UNITS)
        + np.kron([[0, 0], [0, 1]], LAPLACIAN) * late(s, tau)
    ),
    "oscillators": lambda s, tau: (s**2 + 4) * UNITS + s * LAPLACIAN * late(s, tau),
    "hidden mode": lambda s, tau: s * UNITS - HIDDEN - REACHED * late(s, tau),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_is_divided(name):
    function, roots, value = SPELLINGS[name]
    assert_divides(function, roots, W=value)


@pytest.mark.parametrize("name", UNDAMPED)
def test_an_undamped_mode_takes_its_conjugate_along(name):
    assert_divides(UNDAMPED[name], [2j], removed=[2j, -2j], tau=0.3)


@pytest.mark.parametrize("size", [3, 6])
def test_a_transfer_loses_an_internal_mode(size):
    laplacian = laplacian_of(weights_of("directed ring", size))
    loop = (tds.transfer("exp(-s tau) / s", tau=0.2) * laplacian).feedback()
    form = form_of(pickle.loads(pickle.dumps(tds.deflate(loop))))
    points, modes = np.array([1 + 1j, 0.5 - 2j]), modes_of(laplacian)
    ratios = [np.log(s + modes * np.exp(-0.2 * s)).sum() - logarithm(form, s) for s in points]
    assert np.exp(ratios[1] - ratios[0]) == pytest.approx(1)


def test_a_term_that_is_switched_off_has_no_pole():
    loop = tds.transfer("s / (s + 1)") * "1 / s" * tds.transfer("1 + ki / (s - 1)", ki=0.0)
    coefs = form_of(tds.deflate(loop.feedback())).coefs
    np.testing.assert_allclose(np.roots(coefs[0, ::-1]), [-2])


def test_fixed_weights_split_the_matrix_for_a_sweep():
    rest = tds.deflate(tds.system(SPELLINGS["weights"][0], W=WEIGHTS))
    assert form_of(rest).is_matrix
    split = form_of(switched_off(rest, ["another"]), expand=Expand.NOTHING)
    ratios = [logarithm(split, s) - logarithm(form_of(rest), s) for s in (1 + 1j, 0.5 - 2j)]
    assert isinstance(split, Factored) and np.exp(ratios[1] - ratios[0]) == pytest.approx(1)


@pytest.mark.slow
def test_late_neighbours_agree_at_every_delay():
    rest = tds.deflate(tds.system("s + k - k exp(-s tau)", k=1.0, tau=1.0))
    assert tds.spectral_abscissa(rest) == pytest.approx(lambertw(np.e, 1).real - 1)
    assert tds.spectral_abscissa(rest.at(tau=0.0)) == -np.inf
    assert tds.delay_margin(rest, "tau") == np.inf
    # With a negative weight a second root reaches 0, where 1 + k tau = 0.
    assert tds.delay_margin(rest.at(k=-0.5), "tau") == pytest.approx(2)


NOT_ROOTS = {
    "leak": lambda s, a=0.0: consensus(s + 1e-9, SIX, 1, a),
    "leak that is off": lambda s, a=0.0: consensus(s + a, SIX, 1, 1),
    "leak far away": lambda s, a=0.0: consensus(s + jnp.maximum(a - 1e6, 0), SIX, 1, 1),
    "leak below zero": lambda s, a=1.0: s + jnp.sqrt(a**2) - a * late(s, 1),
    "the matrix itself": lambda s, a=SIX: consensus(s, a, 1, 1),
    "equal gains": lambda s, a=1.0, b=1.0: s + a - b * late(s, 1),
    "cancelled": lambda s, a=1.0: 1 + (1 - late(s, a)) / s,
    "fractional": lambda s, a=1.0: s**1.5 + a * late(s, 1),
    "far from normal": lambda s, a=1.0: (
        (s + 1) * np.eye(80) + (2 * np.eye(80, k=1) + 0.01 * np.eye(80, k=-1)) * late(s, a)
    ),
}


@pytest.mark.parametrize("name", NOT_ROOTS)
def test_a_root_that_is_not_always_there_is_refused(name):
    with pytest.raises(tds.TdsError, match=r"s = 0 is not a root of .* at all values of a"):
        tds.deflate(NOT_ROOTS[name])


@pytest.mark.parametrize("root", ["0", None, np.nan, [0, 0], True])
def test_a_root_is_one_number(root):
    with pytest.raises(tds.TdsError, match="one finite number"):
        tds.deflate(six, root)


def test_other_refusals():
    with pytest.raises(tds.TdsError, match="only root"):
        tds.deflate("2 s")
    with pytest.raises(tds.TdsError, match="Simulate the original"):
        tds.simulate(tds.deflate(six), 1.0, 1.0)
    with pytest.raises(tds.TdsError, match="traced"):
        jax.jit(lambda root: tds.deflate(six, root))(0.0)
    with pytest.raises(tds.TdsError, match="closes over traced arrays"):
        jax.jit(lambda x: tds.deflate(tds.state_space([-x], [1.0])))(SIX)


@pytest.mark.slow
def test_a_repeated_mode_crosses_as_often_as_it_is_there():
    rest = tds.deflate(tds.state_space([1 - 30 * np.eye(30)], ["tau"]))
    found = tds.stability_intervals(rest, "tau", (0, 0.1))
    np.testing.assert_allclose(found.counts, [(0, np.pi / 60, 0), (np.pi / 60, 0.1, 58)])


def test_the_command_line_deflates(capsys):
    assert main(["margin", "s^3 + s^2 exp(-s tau)", *["--deflate", "0"] * 2, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["margin"] == pytest.approx(np.pi / 2)


@pytest.mark.slow
@pytest.mark.parametrize("graph", GRAPHS)
def test_margins_and_counts_of_a_hundred_agents(graph):
    laplacian = laplacian_of(weights_of(graph, 100))
    margin, modes = margin_of(laplacian), modes_of(laplacian)
    rest = tds.deflate(network(laplacian, k=1.0, tau=1.3 * margin))
    assert tds.delay_margin(rest, "tau") == pytest.approx(margin, rel=1e-8)
    roots = lambertw(-1.3 * margin * modes, np.arange(-2, 3)[:, None])
    assert tds.count_unstable(rest) == (roots.real > 0).sum()
    ranges = tds.stability_intervals(rest, "tau", (0, 1.2 * margin))
    np.testing.assert_allclose(ranges.stable, [(0, margin)], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("graph", ["star", "directed ring"])
def test_charts_gradients_and_optima(graph):
    laplacian = laplacian_of(weights_of(graph, 30))
    margin, modes = margin_of(laplacian), modes_of(laplacian)
    rest = tds.deflate(network(laplacian, k=1.0, tau=margin))

    def abscissa(k, tau):
        return lambertw(-np.multiply.outer(k * tau, modes)).real.max(axis=-1) / tau

    gains, delays = np.linspace(0.1, 2, 30), margin * np.linspace(0.1, 2, 30)
    chart = tds.chart(rest, {"k": gains, "tau": delays})
    np.testing.assert_allclose(chart.abscissa, abscissa(gains[:, None], delays), atol=1e-7)
    slopes = jax.jit(jax.vmap(jax.grad(lambda k: tds.delay_margin(rest.at(k=k), "tau"))))(gains[:3])
    np.testing.assert_allclose(slopes, -margin / gains[:3] ** 2, rtol=1e-7)
    best = tds.optimize(rest, over={"k": (0.05, 2)})
    assert best.value == pytest.approx(abscissa(best.params["k"], margin), abs=1e-7)
    assert best.value <= abscissa(np.linspace(0.05, 2, 999), margin).min() + 1e-7


@pytest.mark.slow
def test_the_margin_of_two_graphs_against_collocation():
    first, second = (laplacian_of(weights_of("random", 20, seed)) for seed in (0, 1))
    rest = tds.deflate(tds.state_space([-first, -second], ["tau", 0.02]))
    margin, zero = float(tds.delay_margin(rest, "tau")), np.zeros((20, 20))
    coefs = [[zero, np.eye(20)], [first, zero], [second, zero]]
    for share, unstable in ((0.5, 0), (1 - 1e-6, 0), (1 + 1e-6, 2)):
        roots = collocation_roots(coefs, [0, share * margin, 0.02], 12)
        assert (roots.real > 1e-9).sum() == unstable


@pytest.mark.slow
def test_unequal_degrees_against_collocation():
    degrees = np.diag(WEIGHTS.sum(axis=1))
    rest = tds.deflate(tds.state_space([-degrees, WEIGHTS], [0, "tau"], tau=0.8))
    roots = collocation_roots([[degrees, UNITS], [-WEIGHTS, 0 * UNITS]], [0, 0.8])
    assert tds.spectral_abscissa(rest) == pytest.approx(roots[1].real)
    margins = jax.vmap(lambda start: tds.delay_margin(rest, "tau", start))(jnp.array([0.0, 2.0]))
    assert (margins == np.inf).all()


@pytest.mark.slow
def test_a_quotient_without_a_form_is_sampled():
    rest = tds.deflate("s + (pi/2) exp(-s)", 0.5j * np.pi)
    assert isinstance(form_of(rest), Analytic)
    with pytest.warns(tds.UncertifiedWarning):
        assert tds.spectral_abscissa(rest) == pytest.approx(lambertw(-np.pi / 2, 1).real)
