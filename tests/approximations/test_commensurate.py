"""The commensurate approximation of Pekař et al."""

import numpy as np
import pytest

import tdsjax as tds

NEUTRAL = "(1 + 0.5 exp(-0.9 s) - 0.4 exp(-2 pi s / 3)) s + 0.3 - 2 exp(-0.5 s) + 2 exp(-s)"


@pytest.mark.parametrize("base_delay", [0.3, None])
def test_reproduces_equation_22(base_delay):
    found = tds.commensurate_approximation(NEUTRAL, base_delay=base_delay)
    printed = [1, 0, 0, 0.5, 0, 0, -0.0024 + 0.0031j, -0.3996 - 0.0071j, 0.002 + 0.0029j]
    np.testing.assert_allclose(found.coefs, printed, atol=1e-4)
    assert found.abscissa == pytest.approx(-0.107, abs=5e-4)
    s = found.root
    assert abs(1 + 0.5 * np.exp(-0.9 * s) - 0.4 * np.exp(-2 * np.pi * s / 3)) < 1e-12
    assert "base delay 0.3" in repr(found)


@pytest.mark.parametrize("unit", [1e-5, 1.0, 1e5])
def test_one_delay_is_exact(unit):
    plant = tds.system("(2 - exp(-s h)) s + 1", h=unit)
    assert tds.commensurate_approximation(plant).abscissa * unit == pytest.approx(-np.log(2))


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        ("s + exp(-s)", {}, "retarded.*chain_approximation"),
        ("s^1.5 + exp(-s)", {}, "spectral_abscissa"),
        (NEUTRAL, {"base_delay": 0}, "between"),
        (NEUTRAL, {"base_delay": "short"}, "real number"),
    ],
)
def test_bad_input_is_refused(system, options, message):
    with pytest.raises(tds.TdsError, match=message):
        tds.commensurate_approximation(system, **options)
