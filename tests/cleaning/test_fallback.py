"""Bands that either cleaning could take, when that by multipole fails on them."""

from types import SimpleNamespace

import pytest
from galactic_sky import KNOWN, observed
from inside import job_of
from support import toy_dl

from cobaya_eclipse import EclipseError
from cobaya_eclipse.cleaning.by_multipole import fit
from cobaya_eclipse.cleaning.by_multipole.suitability import UnsuitedError, agreed_or_unsuited
from cobaya_eclipse.cleaning.outcome import PixelCleaning
from cobaya_eclipse.pipeline.steps import clean
from cobaya_eclipse.runtime.team import Team


@pytest.fixture
def options(monkeypatch):
    """So that small maps are offered to the cleaning by multipole, its threshold is lowered."""
    monkeypatch.setattr(clean, "FIELD_LMAX", 2)
    constant = KNOWN | {"synchrotron": {"beta": [-3.0, 0.1], "varying": False}}
    return observed(toy_dl(24), 8) | {"foregrounds": constant, "fiducial_r": 0.01}


def test_a_set_up_that_does_not_suit_it_draws_no_warning(options, caplog):
    caplog.set_level("INFO")
    job = job_of(options | {"ell_range": [5, 5]})
    assert isinstance(job.cleaning, PixelCleaning)
    assert "too few to fit" in caplog.text
    assert not job.notes.doubts


def test_a_failure_on_the_data_stays_with_the_result(options, monkeypatch):
    def fail(model, spectra):
        raise EclipseError("The spectral indices cannot be fitted.")

    monkeypatch.setattr(fit, "fit_indices", fail)
    job = job_of(options)
    assert isinstance(job.cleaning, PixelCleaning)
    (said,) = job.notes.doubts
    assert "indices cannot be fitted" in said


def test_the_two_are_told_apart_under_mpi():
    team = Team(SimpleNamespace(allgather=lambda value: [value, value]))
    with pytest.raises(UnsuitedError), agreed_or_unsuited(team):
        raise UnsuitedError("These bands have two Nsides.")
