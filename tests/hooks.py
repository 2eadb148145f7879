"""Small limits, and traps for slow work: how tests reach the paths that large jobs take.

Names are looked up in every module of the package, so it does not matter which one holds them.
"""

import pkgutil
from dataclasses import replace
from functools import cache
from importlib import import_module

import scipy.linalg
from inside import job_of

import cobaya_eclipse
from cobaya_eclipse.engine.iterative.effort import Effort


class SlowWork(Exception):
    """An inversion or a solve has begun."""


@cache
def _modules():
    found = pkgutil.walk_packages(cobaya_eclipse.__path__, "cobaya_eclipse.")
    return [import_module(one.name) for one in found if not one.name.endswith("__main__")]


def _holders(name):
    holders = [module for module in _modules() if name in vars(module)]
    assert holders, f"The package no longer has {name}."
    return holders


def _set(monkeypatch, **values):
    for name, value in values.items():
        for module in _holders(name):
            monkeypatch.setattr(module, name, value)


def use_probes(monkeypatch, lmax):
    """The iterative route then holds its matrix only up to `lmax`, as it does for a large map."""
    _set(monkeypatch, DENSE_LMAX=lmax, WHOLE_ORDER=0)


def solve_in_pixels(monkeypatch, chosen=True):
    """The iterative route then takes the solver for small patches wherever it can, or nowhere."""
    _set(monkeypatch, PIXELS_FROM_SECONDS=0 if chosen else float("inf"), PIXELS_GAIN=0)


def pilot_dense_passes(monkeypatch):
    """Even a quick dense pass then follows a pilot pass."""
    _set(monkeypatch, PILOTED_SECONDS=0, PILOT_SHARE=float("inf"))


def downgrade_to(monkeypatch, nside, above=None):
    """Any finer map then counts as too large to be analysed or cleaned as it is.

    With `above`, only one that is finer than that Nside does.
    """
    limits = {"LARGEST_DENSE": above or nside, "MOST_CLEANED": 12 * nside**2}
    _set(monkeypatch, WORKING_NSIDES=(nside, nside), **limits)


def approximate_red_noise(monkeypatch):
    """No map then counts as small enough for a dense covariance of its 1/f noise."""
    _set(monkeypatch, MOST_DENSE_RED=0)


def leave_dense_routes(monkeypatch):
    """Any likelihood that may take the iterative route then does, as a slow one would."""
    _set(monkeypatch, SLOW_SECONDS=0, SLOWER=0)


def change_effort(monkeypatch, **changes):
    """Every pass of the iterative route then takes these values of its `Effort`."""
    usual = Effort.of
    monkeypatch.setattr(Effort, "of", lambda *given: replace(usual(*given), **changes))


def hold_at_most(monkeypatch, values):
    """Any more pixel values than these then go to disk, or stay sparse, as a large job's do."""
    _set(monkeypatch, HELD_VALUES=values)


def report_every_step(monkeypatch):
    _set(monkeypatch, SECONDS_BETWEEN_LINES=0)


def forbid_slow_work(monkeypatch):
    """Any inversion, solve or cleaning then raises `SlowWork`, as does undoing a filter matrix."""

    def forbidden(what):
        def stop(*args, **kwargs):
            raise SlowWork(what)

        return stop

    for name in ("Engine", "ConjugateSolver", "PatchSolver"):
        monkeypatch.setattr(getattr(_holders(name)[0], name), "__init__", forbidden(name))
    _set(monkeypatch, separate=forbidden("cleaning"))
    monkeypatch.setattr(scipy.linalg, "svd", forbidden("singular value decomposition"))


def slopes_of(options):
    """The slope of each sky's ln L in every D_l at the fiducial, and the Fisher matrix.

    The likelihood classes are built on these two, but take only one sky at a time.
    """
    job = job_of(options)
    expansion = job.maps.selected.expansion(job.start)
    return expansion.score, expansion.fisher


def forbid_jobs(monkeypatch):
    """Opening a job, and so reading any map, then raises `SlowWork`."""

    def stop(*args, **kwargs):
        raise SlowWork("a job")

    _set(monkeypatch, open_job=stop)
