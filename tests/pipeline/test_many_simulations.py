"""Simulations at scale: they are not held, and a job that is stopped goes on."""

import logging
import re
import tracemalloc

import healpy as hp
import hooks
import numpy as np
import pytest
from galactic_sky import observed
from ground_sky import band_maps, in_bands
from plain_sky import instrument, noise, sky
from support import assert_same_result, toy_dl

import cobaya_eclipse as eclipse
from cobaya_eclipse.engine.iterative.conjugate import ConjugateSolver
from cobaya_eclipse.resolution.downgrade import Downgrader


def on_disk(folder, count, nside=16):
    for k in range(count):
        path = folder / f"noise_{k:03}.fits"
        hp.write_map(
            path, noise(k + 1, nside=nside), column_names=["Q", "U"], dtype=float, overwrite=True
        )
    maps = sky(0, nside=nside, fwhm=2400) + noise(0, nside=nside)
    return instrument(nside, map=maps, fwhm_arcmin=2400, lmax=8, cache=folder / "cache") | {
        "noise_simulations": str(folder / "noise_*.fits")
    }


def counted(monkeypatch, owner, name, stop_after=np.inf):
    calls, method = [], getattr(owner, name)

    def call(*args, **kwargs):
        if len(calls) >= stop_after:
            raise KeyboardInterrupt
        calls.append(1)
        return method(*args, **kwargs)

    monkeypatch.setattr(owner, name, call)
    return calls


def with_simulations(options):
    for i, entry in enumerate(options["channels"]):
        entry["noise_simulations"] = noise(i, 20, nside=8, level=entry["noise_uK_arcmin"])
    return options | {"bins": [5, 16], "cache": False}


@pytest.mark.slow
@pytest.mark.parametrize("step", ["downgrade", "by pixel", "by multipole"])
def test_those_on_disk_give_what_those_in_memory_do(step, tmp_path, monkeypatch, caplog):
    if step == "downgrade":
        hooks.downgrade_to(monkeypatch, 4)
        options = on_disk(tmp_path, 20) | {"cache": False}
    else:
        bands = observed(toy_dl(24), 8) if step == "by pixel" else in_bands(band_maps(8, 0))
        options = with_simulations(bands)
    held = eclipse.estimate(**options)
    hooks.hold_at_most(monkeypatch, 2000)
    with caplog.at_level(logging.INFO, "eclipse"):
        assert_same_result(eclipse.estimate(**options), held)
    assert "prepared simulations are kept in" in caplog.text


def test_a_job_that_was_stopped_goes_on_and_notices_a_new_file(tmp_path, monkeypatch):
    hooks.downgrade_to(monkeypatch, 4)
    hooks.hold_at_most(monkeypatch, 1)
    options = on_disk(tmp_path, 20) | {"route": "iterative"}
    whole = eclipse.estimate(**options | {"cache": False})
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        counted(patch, ConjugateSolver, "filter", stop_after=13)
        eclipse.estimate(**options)
    steps, solves = (
        counted(monkeypatch, Downgrader, "maps"),
        counted(monkeypatch, ConjugateSolver, "filter"),
    )
    assert_same_result(eclipse.estimate(**options), whole)
    assert (len(steps), len(solves)) == (2, 8)  # the data and the first simulation take the step

    hp.write_map(
        tmp_path / "noise_007.fits",
        noise(99, nside=16),
        column_names=["Q", "U"],
        dtype=float,
        overwrite=True,
    )
    changed = eclipse.estimate(**options)
    assert len(steps) == 5
    assert_same_result(changed, eclipse.estimate(**options | {"cache": False}))
    assert not np.allclose(changed["dl"], whole["dl"], rtol=1e-6, atol=0)
    other = options | {"pol_convention": "IAU"}  # the files are the same, and the step is not
    assert_same_result(eclipse.estimate(**other), eclipse.estimate(**other | {"cache": False}))


def test_the_progress_tells_of_the_whole_job(tmp_path, monkeypatch, caplog):
    hooks.report_every_step(monkeypatch)
    with caplog.at_level(logging.INFO, "eclipse"):
        eclipse.estimate(**on_disk(tmp_path, 20, 4), route="iterative")
    for title in ("Checking the simulations", "Reading", "Solves"):
        assert re.search(
            rf"{title}: \d+% after .* left, and \S+ s left of the whole job", caplog.text
        )


@pytest.mark.slow
def test_memory_does_not_grow_with_their_number(tmp_path, monkeypatch):
    hooks.downgrade_to(monkeypatch, 32)
    hooks.hold_at_most(monkeypatch, 20_000)
    peaks = []
    for count in (20, 20, 120):
        options = on_disk(tmp_path, count, 64) | {"route": "iterative", "lmax_signal": 10}
        tracemalloc.start()
        eclipse.estimate(**options)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    held = 100 * 2 * 8 * 12 * 32**2
    assert peaks[2] - peaks[1] < held / 4
