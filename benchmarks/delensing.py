"""Delensing, on skies and templates that the package did not make.

lensed    skies lensed by lenspyx on the ground mask, with templates from their noisy E and a tracer
patch     the error on r of the deep patch and its time, with a template and without
bands     the gain in the error on r of benchmarks/ground.py
example   the figure of docs/delensing.md
"""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

import camb
import camb.correlations
import ground
import healpy as hp
import matplotlib.pyplot as plt
import numpy as np
import patches
from common import FIGURES, camb_cl, job_of, parser, with_noise
from recovery import below_zero

import cobaya_eclipse as eclipse
from cobaya_eclipse.commands.validate import cleaned_alike
from cobaya_eclipse.forms.posteriors import Posteriors
from cobaya_eclipse.pipeline.features import Feature
from cobaya_eclipse.pipeline.likelihood import likelihoods
from cobaya_eclipse.sky.cosmology import PLANCK_2018
from cobaya_eclipse.sky.delensed import as_bb
from cobaya_eclipse.spectra import to_vector

# The skies end at the first multipole. They are lensed from modes up to the second, and a Gaussian
# rest stands for the smaller scales.
LMAX, LENSED_FROM = 383, 1280
# The noise of the template's E modes in uK arcmin, and the tracer's squared correlation with phi.
E_NOISE, TRACER = 6.0, 0.8


def spectra_table(auto: np.ndarray, cross: np.ndarray) -> np.ndarray:
    """The option `lensing_spectra`, from two C_l."""
    ell = np.arange(len(auto))
    return np.column_stack([ell, *(cl * ell * (ell + 1) / (2 * np.pi) for cl in (auto, cross))])


def observed(options: dict, e: np.ndarray, b: np.ndarray, seed: int) -> np.ndarray:
    nside, lmax = hp.npix2nside(len(options["mask"])), hp.Alm.getlmax(len(e))
    beam = hp.gauss_beam(np.radians(options["fwhm_arcmin"] / 60), lmax, pol=True)[:, 2]
    maps = np.array(hp.alm2map_spin([hp.almxfl(alm, beam) for alm in (e, b)], nside, 2, lmax))
    return with_noise(options, maps, seed).astype(np.float32)


def written(folder: Path, name: str, alms) -> list[Path]:
    paths = [folder / f"{name}_{i}.fits" for i in range(len(alms))]
    for path, alm in zip(paths, alms, strict=True):
        hp.write_alm(path, alm, overwrite=True)
    return paths


def gaussian_sky(seed: int, share: float, lmax: int, r: float = 0.0) -> tuple:
    """The a_lm of E, of B, and of a Wiener-filtered template that knows a share of the lensing."""
    np.random.seed(seed)
    cl, known = camb_cl(r)[:, : lmax + 1], share * camb_cl(0)[2, : lmax + 1]
    template = hp.synalm(known)
    return hp.synalm(cl[1]), template + hp.synalm(cl[2] - known), template


def gaussian_options(folder: Path, template: np.ndarray, share: float) -> dict:
    known = share * camb_cl(0)[2, : hp.Alm.getlmax(len(template)) + 1]
    paths = written(folder, "template", [template])
    return {"lensing_template": paths, "lensing_spectra": spectra_table(known, known)}


def lensed_skies(count: int) -> list[tuple]:
    """The a_lm of E, of B and of the template: the B of noisy E, remapped by the tracer."""
    import lenspyx

    top, settings = (
        LENSED_FROM,
        camb.set_params(**PLANCK_2018, lmax=2500, lens_potential_accuracy=1),
    )
    found = camb.get_results(settings).get_cmb_power_spectra(lmax=top, CMB_unit="muK", raw_cl=True)
    ell, unlensed, potential = np.arange(top + 1), found["unlensed_scalar"], found["lens_potential"]
    to_dl = ell * (ell + 1) / (2 * np.pi)
    # Zeros past the end keep CAMB's correlation functions from ringing.
    dl, pp = unlensed * to_dl[:, None], potential[:, 0] * to_dl**2 * 2 * np.pi
    made = camb.correlations.lensed_cls(
        np.pad(dl, ((0, 2 * top), (0, 0))), np.pad(pp, (0, 2 * top))
    )
    made = made[: top + 1, 2] / to_dl.clip(1e-9)
    rest = (camb_cl(0)[2, : LMAX + 1] - made[: LMAX + 1]).clip(0) * (ell[: LMAX + 1] > 1)
    noise = np.radians(E_NOISE / 60) ** 2 + 0 * ell
    wiener = found["lensed_scalar"][:, 1] / (found["lensed_scalar"][:, 1] + noise)
    grid = ("gl", {"lmax": top + 256})

    def remapped(e: np.ndarray, phi: np.ndarray) -> np.ndarray:
        deflection = hp.almxfl(phi, np.sqrt(ell * (ell + 1.0)))
        single = e.astype(np.complex64)
        maps = lenspyx.alm2lenmap_spin(single, deflection, 2, grid, epsilon=1e-5, nthreads=1)
        return lenspyx.get_geom(grid).map2alm_spin(np.array(maps, float), 2, top, top, nthreads=1)

    def sky(seed: int) -> tuple:
        np.random.seed(seed)
        phi = hp.synalm(potential[:, 0])
        e, b = remapped(hp.synalm(unlensed[:, 1]), phi)
        tracer = TRACER * phi + hp.synalm(TRACER * (1 - TRACER) * potential[:, 0])
        template = remapped(hp.almxfl(e + hp.synalm(noise), wiener), tracer)[1]
        e, b, template = (hp.resize_alm(alm, top, top, LMAX, LMAX) for alm in (e, b, template))
        return e, b + hp.synalm(rest), template

    return [sky(seed) for seed in range(count)]


def recover(name: str, options: dict, skies: list[tuple], rs: list[float], folder: Path) -> None:
    """Analyse each sky at each r in one job, whose fiducial has r = 0. The prior goes below 0."""
    np.random.seed(10**6)
    tensor, truths = (camb_cl(1) - camb_cl(0))[1:3, : LMAX + 1], np.repeat(rs, len(skies))
    maps = [
        observed(options, e + hp.synalm(r * tensor[0]), b + hp.synalm(r * tensor[1]), seed)
        for seed, (r, (e, b, _)) in enumerate(zip(truths, skies * len(rs), strict=True))
    ]
    templates = written(folder, "template", [template for *_, template in skies]) * len(rs)
    given = {"map": np.array(maps), "lensing_template": templates, "cache": False}
    job = job_of(options | given, Feature.MANY_SKIES).in_form("score")
    delensed, nodes = job.sky.delensed, np.linspace(-0.003, 0.025, 141)
    expansion, (amplitudes, errors) = job.expansion(job.start), delensed.measured[:2]
    slope = to_vector(job.sky.line(expansion.lmax)[1][2:], "EB")
    print(
        f"{name}: amplitude {amplitudes.mean():.3f}, which scatters by {amplitudes.std():.3f} for "
        f"an error of {errors.mean():.3f}; {np.mean(abs(amplitudes - 1) > 3 * errors):.0%} would "
        f"warn. Fisher error at r = 0: {(slope @ expansion.fisher @ slope) ** -0.5:.2e}."
    )
    for prior in job.options.lensing_error, 0:
        own = replace(job, sky=replace(job.sky, delensed=delensed.given(delensed.measured, prior)))
        values = np.zeros((len(nodes), len(truths)))
        for likelihood in likelihoods(own, job.start):
            values[:, likelihood.skies] = list(map(likelihood.of_r(), nodes))
        posterior, best = Posteriors.tabulated(nodes, values), nodes[values.argmax(axis=0)]
        for r in rs:
            own, width = truths == r, posterior.width()
            covers = np.abs(posterior.rank(r)[own] - 0.5) < 0.475
            bias = (best[own].mean() - r) / best[own].std()
            print(
                f"  lensing_error {prior:g}, r = {r:g}: bias {bias:+.2f} "
                f"+- {own.sum() ** -0.5:.2f} sigma, scatter {best[own].std():.2e}, width "
                f"{width[own].mean():.2e}, coverage {covers.mean():.2f}",
                flush=True,
            )


def lensed(args, folder: Path) -> None:
    """Fifty further skies describe the template."""
    skies = lensed_skies(args.skies + 50)
    pairs = {
        "templates": written(folder, "simulated", [sky[2] for sky in skies[args.skies :]]),
        "skies": written(folder, "sky", [np.array(sky[:2]) for sky in skies[args.skies :]]),
    }
    options = patches.options_of(args.masks, "ground-128") | {"ell_range": [30, 256]}
    options["lensing_simulations"] = pairs
    recover("lenspyx", options, skies[: args.skies], [0, 0.01], folder)


def patch(args, folder: Path) -> None:
    options = patches.options_of(args.masks, "deep") | {"noise_uK_arcmin": 1.0, "cache": False}
    e, b, template = gaussian_sky(1, 0.7, 1200)
    options["map"] = observed(options, e, b, 1)
    lensing = gaussian_options(folder, template, 0.7)
    for name, more in ("Without", {}), ("With", lensing):
        start = time.perf_counter()
        ready = eclipse.RLikelihood(options | more)._ready()
        seconds, sky, expansion = (
            time.perf_counter() - start,
            ready.scope.sky,
            ready.recipe.form.expansion,
        )
        step = as_bb(sky.delensed.step if more else np.zeros(1), expansion.lmax, 2)
        slopes = to_vector(np.array([sky.line(expansion.lmax)[1], step])[:, 2:], "EB")
        fisher = slopes @ expansion.fisher @ slopes.T + np.diag([0, 1])
        print(
            f"{name} a template: {seconds:.0f} s. At r = {sky.nearest_r(expansion.fiducial):.2g} "
            f"the Fisher error is {fisher[0, 0] ** -0.5:.2e}, or with the amplitudes marginalised "
            f"{np.linalg.inv(fisher)[0, 0] ** 0.5:.2e}.",
            flush=True,
        )


def bands(args, folder: Path) -> None:
    """The template leaves 35% of the lensing. Further skies are given as it would leave them."""
    experiment, share = ground.Experiment(args.data), 0.65

    def sky(seed: int, known: float) -> np.ndarray:
        e, b, template = gaussian_sky(seed, share, LMAX)
        maps = [experiment.band(which, (e, b - known * template)) for which in range(6)]
        return maps + experiment.galaxy[0] + experiment.galaxy[1]

    options, widths = ground.in_bands(experiment, sky(0, 0)), {}
    template = gaussian_options(folder, gaussian_sky(0, share, LMAX)[2], share)
    for known, more in (0, {}), (1, template):
        job = job_of(options | more).in_form("score")
        skies = (sky(seed, known) for seed in range(1, args.skies + 1))
        job = replace(job, source=cleaned_alike(job, job.cleaning, skies, args.skies))
        priors = {"no template": None}
        if delensed := job.sky.delensed:
            measured = np.repeat(delensed.measured, args.skies, axis=1)
            measured[::2] = np.random.default_rng(0).normal(1, measured[1::2])
            priors = {prior: delensed.given(measured, prior) for prior in (0, 0.1)}
        for name, own in priors.items():
            found = below_zero(replace(job, sky=replace(job.sky, delensed=own)), ground.R_NODES)
            widths[name], medians = found.width().mean(), found.quantile(0.5)
            print(
                f"{name}: r = {medians.mean():.2e}, scatter {medians.std():.2e}, width "
                f"{widths[name]:.2e}, gain {1 - widths[name] / widths['no template']:.1%}",
                flush=True,
            )
    ell, noise = np.arange(30, 257), job.cleaning.arrays()["cleaned_noise_dl"][30:257]
    lensing, tensor = (
        cl[2, ell] * ell * (ell + 1) / (2 * np.pi) for cl in (camb_cl(0), camb_cl(1, 0))
    )
    errors = [
        ((2 * ell + 1) @ (tensor / (a * lensing + noise)) ** 2) ** -0.5 for a in (1, 1 - share)
    ]
    print(f"Knox's formula with the cleaned noise gives a gain of {1 - errors[1] / errors[0]:.1%}.")


def example(args, folder: Path) -> None:
    """Run the page's own code."""
    page = (FIGURES.parent / "delensing.md").read_text()
    found: dict = {}
    exec(page.split("```python")[1].split("```")[0], found)
    result, (figure, (left, right)) = found["result"], plt.subplots(1, 2, figsize=(7.5, 3))
    ell, bins = np.arange(2, result["lmax"] + 1), len(result["ell"])
    bb, left_after = slice(bins, 2 * bins), result["fiducial"][ell, 1, 1]
    for name, key, colour in ("before", "_before", "0.5"), ("after", "", "C0"):
        errors = np.sqrt(result["covariance" + key].diagonal())[bb]
        left.errorbar(result["ell"], result["dl" + key][0, bb], errors, fmt="o", color=colour, ms=3)
        left.plot(ell, left_after + bool(key) * result["lensing_removed_dl"][ell], color=colour)
        density = np.exp(found[name] - found[name].max())
        right.plot(found["r"], density, color=colour, label=f"{name} delensing")
    left.set(xlabel=r"$\ell$", ylabel=r"$D_\ell^{BB}$ [$\mu$K$^2$]")
    right.axvline(found["true_r"], color="C3", ls="--", label="the sky's r")
    right.set(xlabel="$r$", ylabel="posterior / its peak", ylim=(0, 1.05), xlim=(0, found["r"][-1]))
    right.legend(fontsize="small")
    figure.tight_layout()
    figure.savefig(FIGURES / "delensing.png", dpi=110)


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("part", choices=["lensed", "patch", "bands", "example"])
    arguments.add_argument("--skies", type=int, default=100)
    arguments.add_argument("--data", type=Path, help="as for benchmarks/ground.py")
    args = arguments.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        globals()[args.part](args, Path(scratch))
