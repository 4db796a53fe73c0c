"""Steps along a ray that land on the crossing itself."""

import mpmath
import pytest

import tdsjax as tds


def test_step_centred_on_the_crossing():
    rates = {"tau": 0.9425368362164648, "k": -0.07}

    def parts(t, frequency):
        s, tau, k = 1j * frequency, 17.5 + t * rates["tau"], 0.08 + t * rates["k"]
        value = s**2 + k * s + 1 - mpmath.exp(-tau * (s + k))
        return value.real, value.imag

    plant = tds.examples.distributed.system.at(tau=17.5, k=0.08)
    expected = float(mpmath.findroot(parts, (0.59, 1.22))[0])
    assert tds.stability_distance(plant, rates, limit=1.0) == pytest.approx(expected, abs=1e-9)
