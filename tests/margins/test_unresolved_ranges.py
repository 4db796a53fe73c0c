"""Stable ranges of a periodic system whose multipliers cannot be found everywhere."""

import pytest

import tdsjax as tds
from tdsjax.margins.multiplier_walk import Walk
from tdsjax.numerics.status import Status
from tdsjax.spectrum.floquet.spectrum import no_spectrum


@pytest.mark.slow
def test_one_resolved_point_does_not_vouch_for_a_range_of_failures(monkeypatch):
    spectrum = Walk.spectrum

    def failing(self, place, count=2):
        found, pieces = spectrum(self, place, count)
        return found if abs(place - 1.5772157) < 1e-6 else no_spectrum(Status.UNRESOLVED), pieces

    monkeypatch.setattr(Walk, "spectrum", failing)
    plant = tds.periodic(lambda t, a: (-a, 0.1), [0, 1.0], period=1.0)
    with pytest.warns(tds.UncertifiedWarning, match="UNDECIDED"):
        found = tds.stability_intervals(plant, "a", (1, 2))
    assert (found.stable, found.counts) == ([], [(1, 2, tds.UNDECIDED)])
