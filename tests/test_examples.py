"""Each example against a root, or a spectral abscissa, that was computed apart from tdsjax."""

import numpy as np
import pytest
from scipy.optimize import newton

import tdsjax as tds
from tdsjax import examples
from tdsjax.model.grids import check_grid
from tdsjax.model.system import form_of

# Values of the parameters, and a root there.
ROOTS = {
    "oscillator": ({"a": 4.0, "b": 0.0}, 2j),
    "two_delays": ({"tau1": 0.0, "tau2": 0.0}, -1.0),
    "distributed": ({"k": 0.3}, -0.3),
    "distributed_exact": ({"tau": 1.0, "k": 0.0}, -1.2559758937 + 1.3696362721j),
    "pekar_neutral": ({"tau": 0.58}, 0.0337831724 + 17.8487153548j),
    "xu_retarded": ({}, -0.16290924 + 0.97247892j),
    "xu_neutral": ({}, 0.08183549 + 1.05535551j),
    "xu_critical": ({}, -0.240967646),
    "xu_unstable_chain": ({}, 0.69866282 + 6.94246702j),
    "petryk_root": ({}, 2.1200282390),
    "petryk_margin": ({"tau": 2.4183991523}, np.sqrt(0.5**2 - 0.25**2) * 1j),
    "double_root": ({"k": 1 / np.e}, -1.0),
    "triple_root": ({"p": 0.0791223399, "d": 0.4611587920}, np.sqrt(2) - 2),
    "pendulum": ({"tau": 0.7133372866}, 2.5**0.5 * 1j),
    "three_states": ({}, 0.1080593273),
    "mackey_glass": ({"tau": np.arccos(-0.25) / 0.15**0.5}, 0.15**0.5 * 1j),
}
# A node of the 2000 x 2000 chart, and the abscissa there.
NODES = {
    "five_delays": (946, 1023, 0.581391378921),
    "oscillator": (854, 79, 0.122920373724),
    "set1": (690, 1789, -0.032896554564),
    "set2": (1516, 1992, 0.043925321058),
    "set3": (1832, 1012, 0.083169354188),
    "two_delays": (1027, 1496, 0.106643255639),
    "distributed": (1112, 67, 0.090757893914),
    "skater": (1443, 1370, 0.465805294928),
}


@pytest.mark.parametrize("name", ROOTS)
def test_known_root(name):
    values, root = ROOTS[name]
    value = np.atleast_2d(tds.system(examples.ALL[name], **values)(root))
    assert abs(np.linalg.det(value)) < 1e-7 * max(1, abs(root) ** 2)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", NODES)
def test_known_node_of_the_chart(name):
    *index, abscissa = NODES[name]
    axes = examples.ALL[name].grid(2000).items()
    node = {key: axis[i] for (key, axis), i in zip(axes, index, strict=True)}
    form = form_of(examples.ALL[name].system.at(**node))

    def function(s):
        terms = np.polynomial.polynomial.polyval(s, form.coefs.T)
        return (terms * np.exp(-np.outer(form.delays, s))).sum(axis=0)

    roots = newton(function, abscissa + 1j * np.linspace(0, 10, 200), tol=1e-13)
    assert np.nanmin(np.abs(roots.real - abscissa)) < 1e-9


def test_every_example_is_checked_and_valid_over_its_ranges():
    assert examples.ALL.keys() == ROOTS.keys() | NODES.keys()
    for example in examples.ALL.values():
        if example.ranges and example is not examples.three_states:
            check_grid(example.system, example.grid(5))
        else:
            with pytest.raises(tds.TdsError, match="no scalar parameter"):
                example.grid()
