"""The time that tdscontrol would take for a chart, from a sample of its nodes."""

import numpy as np
from common import best_of

from tdsjax.model.system import form_of
from tdsjax.numerics.batching import cores

SAMPLE = 500
RIGHT_OF = -0.1


def companion_matrices(coefs):
    """The matrices A_j of x' = sum A_j x(t - h_j), for a monic retarded quasi-polynomial."""
    degree = coefs.shape[1] - 1
    matrices = np.zeros((len(coefs), degree, degree))
    matrices[:, -1, :] = -coefs[:, :-1] / coefs[0, -1]
    matrices[0] += np.eye(degree, k=1)
    return [np.asfortranarray(matrix) for matrix in matrices]


def peer_chart(example, nodes):
    """The peer's seconds for a whole chart on all cores, and (i, j, abscissa) at the sample.

    Only its root search is timed. The abscissa is -inf where it found no root. Returns None if
    tdscontrol is not installed.
    """
    try:
        import tdscontrol
    except ImportError:
        return None
    grid = example.grid(nodes)
    places = np.random.default_rng(0).integers(nodes, size=(SAMPLE, 2))
    systems = []
    for place in places:
        values = {name: axis[i] for (name, axis), i in zip(grid.items(), place, strict=True)}
        form = form_of(example.system.at(**values))
        order = np.argsort(form.delays, kind="stable")
        matrices = companion_matrices(np.asarray(form.coefs))
        systems.append(tdscontrol.tds([matrices[j] for j in order], form.delays[order].tolist()))
    found, seconds = best_of(lambda: [tdscontrol.roots(each, RIGHT_OF) for each in systems])
    abscissas = np.array([np.real(roots).max(initial=-np.inf) for roots in found])
    return seconds / SAMPLE * nodes**2 / cores(), (*places.T, abscissas)
