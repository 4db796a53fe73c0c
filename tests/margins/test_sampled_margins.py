"""Margins of functions that are sampled, and have poles on the imaginary axis."""

import numpy as np
import pytest
from scipy.optimize import brentq

import tdsjax as tds

pytestmark = pytest.mark.filterwarnings("ignore::tdsjax.UncertifiedWarning")

# Along x either the gain or the delay grows, so that one compiled walk serves both.
loop = tds.system("1 + (k + dk x) exp(-s (tau + dt x)) (1 + r s/(s^2 + 4)) / (s + b)^1.2")
by_delay = loop.at(k=1.0, dk=0.0, tau=0.0, dt=1.0, r=0.0, b=0.0)
by_gain = by_delay.at(k=0.0, dk=1.0, tau=0.5, dt=0.0)


@pytest.mark.slow
def test_fractional_integrator_is_no_root():
    # The gain is 1 at the frequency 1, where the phase margin is 0.4 pi.
    assert tds.delay_margin(by_delay, "x") == pytest.approx(0.4 * np.pi, rel=1e-9)


def test_gain_margin_from_zero():
    assert tds.delay_margin(by_gain, "x") == pytest.approx((0.8 * np.pi) ** 1.2, rel=1e-9)
    # Any small gain moves the resonance to the right.
    assert tds.delay_margin(by_gain.at(r=1.0), "x") == 0


def test_resonant_controller_is_no_root():
    def gain(w):
        return (1 - 0.5j * w / (4 - w * w)) / (1j * w) ** 1.2

    brackets = [(0.5, 1.5), (1.5, 1.9999), (2.0001, 3)]
    crossovers = [brentq(lambda w: abs(gain(w)) - 1, *ends) for ends in brackets]
    delays = [np.angle(-gain(w)) % (2 * np.pi) / w for w in crossovers]
    expected = min(delay for delay in delays if delay > 0.2)
    assert tds.delay_margin(by_delay.at(r=-0.5), "x", 0.2) == pytest.approx(expected, rel=1e-9)


def test_small_gain_is_stable_for_every_delay():
    assert tds.delay_margin(by_delay.at(k=0.9, b=1.0), "x") == np.inf
