"""Whole jobs drawn at random, each held against the exact pixel likelihood.

The skies and that likelihood come from CAMB, healpy and dense algebra alone. No option knows the
sky's r.
"""

from dataclasses import dataclass
from functools import cache

import healpy as hp
import numpy as np
from cobaya import Theory, get_model
from cobaya.log import LoggedError
from plain_sky import camb_cl
from scipy import linalg, special
from scipy.interpolate import PchipInterpolator

# The rms of the Gaussian prior of each nuisance parameter that is sampled.
PRIORS = {"calibration": 0.02, "A_lens": 0.2, "pol_angle": 0.3}
NEUTRAL = {"calibration": 1.0, "A_lens": 1.0, "pol_angle": 0.0}
SIGMAS = np.array([-1, 0, 1, 1.645])


class Linear(Theory):
    params = {"r": None}  # noqa: RUF012

    def get_Cl(self, ell_factor, units, lensed=True):
        ell, cl = np.arange(camb_cl().shape[1]), camb_cl(self.current_state["params"]["r"])
        cl[2] -= camb_cl(0)[2] * (not lensed)
        return dict(zip(("tt", "ee", "bb", "te"), cl * ell * (ell + 1) / (2 * np.pi), strict=True))

    def get_unlensed_Cl(self, ell_factor, units):
        return self.get_Cl(ell_factor, units, lensed=False)


@cache
def harmonics(nside, lmax, field):
    """The multipole of each real mode of T, E or B, and its (modes, T Q U, pixels) maps."""
    ell, maps = [], []
    for one in range(2, lmax + 1):
        for m, value in [(0, 1), *((m, c / 2**0.5) for m in range(1, one + 1) for c in (1, 1j))]:
            alm = np.zeros((3, hp.Alm.getsize(one)), complex)
            alm[field, hp.Alm.getidx(one, one, m)] = value
            ell.append(one)
            maps.append(hp.alm2map(alm, nside).astype(np.float32 if nside > 8 else float))
    return np.array(ell), np.array(maps)


def spectra(lmax, r, calibration=1.0, A_lens=1.0, pol_angle=0.0):
    """(multipoles, T E B, T E B) C_l."""
    tt, ee, bb, te = (camb_cl(r) + (A_lens - 1) * camb_cl(0) * np.c_[[0, 0, 1, 0]])[:, : lmax + 1]
    cl = np.array([[tt, te, 0 * tt], [te, ee, 0 * tt], [0 * tt, 0 * tt, bb]]).transpose(2, 0, 1)
    cos, sin = np.cos(np.radians(2 * pol_angle)), np.sin(np.radians(2 * pol_angle))
    turn = np.array([[1, 0, 0], [0, cos, -sin], [0, sin, cos]])
    return calibration**2 * turn @ cl @ turn.T


def draw_mask(rng, nside):
    """A band, a cap, a strip or blotches, at any tilt. At Nside 16 it keeps few pixels."""
    pole = [0, 0, 1] if rng.random() < 0.3 else rng.normal(size=3)
    places = np.transpose(hp.pix2vec(nside, np.arange(12 * nside**2)))
    z, shape = (
        places @ pole / np.linalg.norm(pole),
        rng.choice(["band", "cap", "strip", "blotches"]),
    )
    blotches = np.sin(places @ rng.normal(0, 2, (3, 6)) + rng.uniform(0, 6, 6)).sum(axis=1)
    height = {"band": np.abs(z), "cap": z, "strip": -np.abs(z), "blotches": blotches}[shape]
    share = rng.uniform(0.05, 0.15) if nside > 8 else rng.uniform(0.12, 0.9)
    holes = rng.random(len(z)) < rng.choice([0, 0.2], p=[0.8, 0.2])
    return (height >= np.quantile(height, 1 - share)) & ~holes


def draw_analysis(rng, nside, splits, knee):
    """The options that say how a job is done. They are among those that the manual allows."""
    route = rng.choice(["auto", "pixel", "harmonic", "iterative"], p=[0.55, 0.1, 0.1, 0.25])
    route = "iterative" if nside > 8 else str(route)
    forms = {"auto": 10, "exact": 1, "hybrid": 4, "score": 2, "hl": 2, "gaussian": 1}
    if splits > 1 or (knee and route == "iterative"):
        del forms["hybrid"], forms["exact"]
    elif route == "iterative":
        del forms["exact"]
    form = str(rng.choice(list(forms), p=np.array([*forms.values()]) / sum(forms.values())))
    options = {"route": route, "form": form, "bins": rng.choice([None, nside // 2, nside])}
    if form == "hybrid" and rng.random() < 0.7:
        options["exact_lmax"] = int(rng.integers(3, 2 * nside))
    if rng.random() < 0.3:
        options["fiducial_r"] = float(rng.choice([0.003, 0.03]))
    return options


@dataclass
class DrawnJob:
    """`maps` has the data vector of each split, and `noise` is the covariance of their mean."""

    seed: int
    options: dict
    kind: str
    r: float
    lowest_r: float
    sampled: str | None
    centre: dict
    modes: list
    noise: np.ndarray
    maps: np.ndarray
    basis: np.ndarray

    @classmethod
    def of(cls, seed, nsides=(4, 6, 8, 16), shares=(0.45, 0.35, 0.18, 0.02)):
        rng = np.random.default_rng([31, seed])
        nside = int(rng.choice(nsides, p=shares))
        fields = "TEB" if nside < 8 and rng.random() < 0.3 else "EB"
        index, kept = ["TEB".index(field) for field in fields], draw_mask(rng, nside)
        pixel, lmax = hp.nside2resol(nside, arcmin=True), 4 * nside if nside < 16 else 48
        fwhm = pixel * rng.uniform(3 if "T" in fields or nside > 8 else 2.4, 3.6)
        level, beam = 10 ** rng.uniform(0, 1.3), hp.gauss_beam(np.radians(fwhm / 60), lmax, True)
        options = dict(fields=fields, mask=1.0 * kept, units="uK", fwhm_arcmin=fwhm, pixwin=False)
        options |= {"cache": False} | ({"lmax_signal": lmax} if nside > 8 else {})

        def on_pixels(field):
            ell, maps = harmonics(nside, lmax, field)
            return ell, maps[:, index][..., kept].reshape(len(ell), -1).astype(float)

        plain, hits = [on_pixels(field) for field in index], np.ones(len(kept))
        modes = [(i, ell, y * beam[ell, i, None]) for i, (ell, y) in zip(index, plain, strict=True)]
        if rng.random() < 0.4:
            hits = 10 ** (rng.uniform(0.2, 1) * hp.pix2vec(nside, np.arange(len(kept)))[0])
            options |= {"noise_map": hits, "noise_type": "hits"}
        rms = np.tile(level / pixel * np.sqrt(hits[kept].mean() / hits[kept]), len(fields))
        noise, knee = np.eye(len(rms)), fields == "EB" and rng.random() < 0.2
        if knee:
            options |= {"noise_knee": rng.uniform(2, 20), "noise_slope": rng.uniform(-2.5, -1)}
            for ell, y in plain:
                excess = (ell / options["noise_knee"]) ** options["noise_slope"] * (ell < 3 * nside)
                noise += hp.nside2pixarea(nside) * y.T * excess @ y
        noise *= np.outer(rms, rms)

        splits = int(rng.choice([1, 2, 4], p=[0.8, 0.12, 0.08]))
        options |= draw_analysis(rng, nside, splits, knee) | {
            "noise_uK_arcmin": level * splits**0.5
        }
        r = 0.0 if rng.random() < 0.3 else 10 ** rng.uniform(-3, -1)
        name, use = str(rng.choice(list(PRIORS))), rng.choice(3, p=[0.65, 0.15, 0.2])
        centre = {name: NEUTRAL[name] + 4 * PRIORS[name] * rng.uniform(-1, 1)} if use else {}
        truth = {name: centre[name] + PRIORS[name] * rng.normal() * (use == 2)} if use else {}

        values, vectors = np.linalg.eigh(spectra(lmax, r, **truth)[:, index][..., index])
        roots, ell = vectors * np.sqrt(np.maximum(values, 0))[:, None], modes[0][1]
        alm = np.einsum("mij,mj->im", roots[ell], rng.normal(size=(len(ell), len(index))))
        sky = sum(own @ y for own, (_, _, y) in zip(alm, modes, strict=True))
        seen = sky + rng.normal(size=(splits, len(sky))) @ np.linalg.cholesky(splits * noise).T
        maps = np.full((splits, len(fields), len(kept)), hp.UNSEEN)
        maps[..., kept] = seen.reshape(splits, len(fields), -1)
        entries = [{"map": one, "split": i} for i, one in enumerate(maps)]
        options |= {"channels": entries} if splits > 1 else {"map": maps[0]}

        offsets = np.zeros((4 * ("T" in fields), len(sky)))
        if "T" in fields:
            places = hp.pix2vec(nside, np.flatnonzero(kept))
            offsets[:, : kept.sum()] = [np.ones(kept.sum()), *places]
        basis = linalg.null_space(offsets) if len(offsets) else np.eye(len(sky))
        kind = "ClLikelihood" if rng.random() < 0.25 else "RLikelihood"
        lowest, sampled = -0.01 if rng.random() < 0.1 else 0, name if use == 2 else None
        return cls(seed, options, kind, r, lowest, sampled, centre, modes, noise, seen, basis)

    @property
    def splits(self):
        return len(self.options.get("channels", [0]))

    def __str__(self):
        shown = {
            key: f"{value:.3g}" if isinstance(value, float) else value
            for key, value in self.options.items()
            if isinstance(value, str | int | float) and key not in ("units", "pixwin", "cache")
        }
        size = f"{self.options['mask'].mean():.0%} of {len(self.options['mask'])} pixels"
        model = f"r = {self.r:.2g} > {self.lowest_r}, {self.centre}, {self.sampled} sampled"
        return f"job {self.seed}: {self.kind}, {size}, {self.splits} splits, {model}, {shown}"

    def _signal(self, cl):
        pairs = ((a, b) for a in self.modes for b in self.modes if cl[:, a[0], b[0]].any())
        total = sum(y.T * cl[ell, i, j] @ z for (i, ell, y), (j, _, z) in pairs)
        return self._projected(total)

    def _projected(self, matrix):
        return matrix if len(self.basis.T) == len(matrix) else self.basis.T @ matrix @ self.basis

    def _line(self, nuisance):
        """The covariance at r = 0, and its slope."""
        at_zero, at_one = (spectra(self.modes[0][1].max(), r, **nuisance) for r in (0, 1))
        return self._signal(at_zero) + self._projected(self.noise), self._signal(at_one - at_zero)

    def nuisance_nodes(self):
        """The values over which both posteriors are summed, each with its ln weight."""
        if not self.sampled:
            return [(self.centre, 0.0)]
        nodes, weights = np.polynomial.hermite_e.hermegauss(7)
        values = self.centre[self.sampled] + PRIORS[self.sampled] * nodes
        return [({self.sampled: x}, np.log(w)) for x, w in zip(values, weights, strict=True)]

    def exact(self, nuisance):
        """ln L as a function of an array of r."""
        base, slope = self._line(nuisance)
        origin = float(nuisance.get("A_lens", 1) < 0)  # an r at which the covariance is positive
        base = base + origin * slope
        values, vectors = linalg.eigh(slope, base)
        squares, constant = (
            (self.maps.mean(axis=0) @ self.basis @ vectors) ** 2,
            np.linalg.slogdet(base)[1],
        )

        def loglike(r):
            growth = 1 + np.outer(r - origin, values)
            terms = squares / np.abs(growth) + np.log(np.abs(growth))
            return np.where(growth.min(axis=1) > 0, -0.5 * (terms.sum(axis=1) + constant), -np.inf)

        return loglike

    def leeway_of_splits(self, values_of_r):
        """In sigma: how far the posterior of the cross-spectra may rightly lie from the mean map's.

        They are other data. This is the gap between the two quadratic estimates of r on this sky,
        and the rms of that gap, since their errors differ too.
        """
        if self.splits == 1:
            return 0.0
        (base, slope), noise = self._line(self.centre), self._projected(self.noise)
        maps, found = self.maps @ self.basis, []

        def estimator(covariance):
            weighted = np.linalg.solve(covariance, np.linalg.solve(covariance, slope).T)
            return weighted / np.sum(weighted * slope)

        def variance(weights, covariance):
            return 2 * np.sum((product := weights @ covariance) * product.T)

        for r in values_of_r:
            total = base + max(r, 0) * slope
            auto, cross = estimator(total), estimator(total + (self.splits - 1) * noise)
            crossed = (maps @ cross @ maps.T)[np.triu_indices(self.splits, 1)].mean()
            gap = crossed - np.sum(cross * (total - noise)) + np.sum(auto * total)
            gap -= maps.mean(axis=0) @ auto @ maps.mean(axis=0)
            scatter = variance(cross - auto, total) + variance(cross, noise) / (self.splits - 1)
            found.append((abs(gap) + np.sqrt(scatter)) / np.sqrt(variance(auto, total)))
        return max(found)

    def model(self):
        params = {"r": {"prior": {"min": self.lowest_r, "max": 1}}} | self.centre
        if name := self.sampled:
            params[name] = {"prior": {"dist": "norm", "loc": params[name], "scale": PRIORS[name]}}
        theory = {"linear": Linear} if self.kind == "ClLikelihood" else None
        block = {"block": self.options | {"class": f"cobaya_eclipse.{self.kind}"}}
        return get_model({"likelihood": block, "theory": theory, "params": params})


def cumulative(grid, loglikes):
    """From (nuisance values, grid) ln L, weights included."""
    density = np.exp(loglikes - loglikes.max()).sum(axis=0)
    mass = np.cumsum(np.r_[0, (density[1:] + density[:-1]) * np.diff(grid)])
    return mass / mass[-1]


@dataclass
class Verdict:
    """`error` is in sigma, less the leeway of splits. `said` has the warnings or the refusal."""

    error: float
    said: list
    refused: bool = False

    @property
    def is_silently_wrong(self):
        return self.error > 0.2 and not self.said


def verdict_on(job):
    """The error is the largest shift of the 16, 50, 84 and 95% quantiles, or of the median in r."""
    try:
        model = job.model()
    except LoggedError as error:
        return Verdict(np.nan, [str(error)], refused=True)
    grid = 1e-5 * np.sinh(np.linspace(*np.arcsinh([job.lowest_r / 1e-5, 1e5]), 3000))
    nuisances = job.nuisance_nodes()
    lines = [(job.exact(values), weight) for values, weight in nuisances]
    right = cumulative(grid, np.array([line(grid) + weight for line, weight in lines]))

    def quantile(mass, sigmas):
        return np.interp(special.ndtr(sigmas), mass, grid)

    # The product's ln L is slow if a nuisance parameter is sampled, and is then interpolated.
    far = np.linspace(0, len(grid) - 1, 12, dtype=int)
    near = np.searchsorted(grid, quantile(right, np.linspace(-3.5, 3.5, 15)))
    at = np.unique([*far, *near]) if job.sampled or job.kind != "RLikelihood" else slice(None)
    at, found = np.arange(len(grid))[at], []
    for values, weight in nuisances:
        given = values if job.sampled else {}
        points = ({"r": min(max(r, job.lowest_r), 1)} | given for r in grid[at])
        if job.kind == "RLikelihood":
            own = model.likelihood["block"].logp(r=grid[at], **values)
        else:
            own = np.array([model.loglike(point, return_derived=False) for point in points])
        own = np.maximum(own, own.max() - 100)
        found.append(PchipInterpolator(at, own)(np.arange(len(grid))) + weight)
    ours = cumulative(grid, np.array(found))
    low, middle, high, _ = quantile(right, SIGMAS)
    shifts = special.ndtri(np.interp(quantile(ours, SIGMAS), grid, right)) - SIGMAS
    error = max(*np.abs(shifts), abs(quantile(ours, 0) - middle) / (high - low) * 2)
    error = max(error - job.leeway_of_splits([low, high]), 0)
    return Verdict(float(error), list(model.likelihood["block"].warnings or []))
