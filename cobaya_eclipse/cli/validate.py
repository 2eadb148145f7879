"""`cobaya-eclipse validate`."""

import argparse

import numpy as np

from .. import plots
from ..commands.validate import Recovery, Trial, Validation, validation_of
from ..files.storage.atomic import check_outputs
from ..pipeline.features import Feature
from .inputs import read_input


def _coverage(found: Recovery, skies: int) -> list[str]:
    return [
        f"  form {found.form}: coverage of the central {level:.0%} interval "
        f"{found.coverage(level):.1%} +- {np.sqrt(level * (1 - level) / skies):.1%}"
        for level in (0.68, 0.95)
    ]


def _report(found: Validation) -> list[str]:
    skies = len(found.pulls)
    lines = [
        "",
        f"Bandpowers, in units of their error bars (chance gives a bias of {skies**-0.5:.3f}):",
        "spectrum  mean bias  worst bias  scatter  within 1.96 sigma",
    ]
    for name, pulls in zip(
        found.spectra, np.split(found.pulls, len(found.spectra), axis=1), strict=True
    ):
        bias = pulls.mean(axis=0)
        lines.append(
            f"{name:8}  {bias.mean():+9.3f}  {bias[np.abs(bias).argmax()]:+10.3f}  "
            f"{np.sqrt(pulls.var(axis=0, ddof=1).mean()):7.3f}  "
            f"{np.mean(np.abs(pulls) < 1.96):17.1%}"
        )
    if r := found.r:
        scatter = r.estimates.std(ddof=1)
        lines += [
            "",
            f"r, with a true value of {r.truth:g} and everything else known:",
            f"  r-hat: bias {r.estimates.mean() - r.truth:+.2e} +- {scatter / skies**0.5:.1e}, "
            f"scatter {scatter:.2e}, Delta r {r.error:.2e}",
        ]
        lines += _coverage(r, skies) if r.truth > 0 else []
        lines.append(
            f"  form {r.form}: median 95% upper limit {np.median(r.posteriors.quantile(0.95)):.2e}"
        )
        if not r.truth:
            lines.append("  No central interval holds r = 0. For coverage, run again with --r.")
    if tau := found.tau:
        lines += [
            "",
            f"tau, with a true value of {tau.truth:g} and everything else known:",
            f"  posterior median: bias {tau.estimates.mean() - tau.truth:+.2e} +- "
            f"{tau.estimates.std(ddof=1) / skies**0.5:.1e}, width {tau.error:.2e}",
            *_coverage(tau, skies),
        ]
    lines += ["", "Goodness of fit of the data, at their best fit:"]
    for name, (observed, simulated) in found.chi2.items():
        lines.append(
            f"  {name}: chi2 = {observed:.1f}, simulations {simulated.mean():.1f} +- "
            f"{simulated.std():.1f}, exceeded by {np.mean(simulated > observed):.1%} of them"
        )
    return lines


def run(args: argparse.Namespace) -> None:
    given = read_input(args)
    check_outputs([args.out], given.files)
    job, tau = given.job(Feature.VALIDATE), args.tau
    if tau is None and given.samples("tau") and "EE" in job.selection.spectra:
        tau = job.sky.tau
    trial = Trial(args.skies, args.seed, args.r, tau, args.lmax_sky, given.of_r)
    found = validation_of(job, trial, given.model(), given.theory())
    print("\n".join([found.title, *_report(found)]))
    plots.save(plots.validation(found, f"{given.path.name}: {found.title}"), args.out)
    print(f"\nPlot: {args.out}")
