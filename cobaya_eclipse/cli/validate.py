"""`cobaya-eclipse validate`."""

import argparse

import numpy as np

from .. import plots
from ..files.atomic import check_outputs
from ..forms import choice, nuisance
from ..validation import Validation, validate
from .inputs import needs_data, read_input, simulated_sky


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
        for level in (0.68, 0.95) if r.truth > 0 else ():
            share = r.posteriors.coverage(r.truth, level)
            lines.append(
                f"  form {r.form}: coverage of the central {level:.0%} interval {share:.1%} "
                f"+- {np.sqrt(level * (1 - level) / skies):.1%}"
            )
        lines.append(
            f"  form {r.form}: median 95% upper limit {np.median(r.posteriors.quantile(0.95)):.2e}"
        )
        if not r.truth:
            lines.append("  No central interval holds r = 0. For coverage, run again with --r.")
    lines += ["", "Goodness of fit of the data:"]
    for name, (observed, simulated) in found.chi2.items():
        lines.append(
            f"  {name}: chi2 = {observed:.1f}, simulations {simulated.mean():.1f} +- "
            f"{simulated.std():.1f}, exceeded by {np.mean(simulated > observed):.1%} of them"
        )
    return lines


def run(args: argparse.Namespace) -> None:
    given = read_input(args)
    needs_data(given, "validate")
    check_outputs([args.out], given.files)
    analysis = given.analysis()
    analysis.require_one_map()
    fiducial, r = analysis.fiducial, args.r
    if r is None and "BB" in analysis.selection.spectra:
        r = analysis.templates.nearest_r(fiducial)
        on_line = np.allclose(
            fiducial, analysis.as_fiducial(analysis.templates.at(r, len(fiducial) - 1)), 1e-6, 0
        )
        args.r = r = r if on_line or given.of_r else None
    sky = simulated_sky(analysis, args)
    only_r = given.of_r and not set(nuisance.PARAMETERS) & set(given.info.get("params") or {})
    found = validate(analysis, sky, r, choice.choose(analysis, only_r)[0], args.skies, args.seed)
    source = "the input's fiducial" if r is None else f"CAMB at r = {r:g}"
    title = f"{args.skies} skies from {source}, with power up to l = {len(sky) - 1}"
    print("\n".join([title, *_report(found)]))
    plots.save(plots.validation(found, f"{given.path.name}: {title}"), args.out)
    print(f"\nPlot: {args.out}")
