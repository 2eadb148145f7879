"""The paper's experiments on the choice and the refresh of the fiducial."""

import numpy as np
from common import FIGURES, TRUE_R, drawn, experiment, job_of, parser, sky_model, truth
from scipy.interpolate import CubicSpline

from cobaya_eclipse import estimate, plots
from cobaya_eclipse.estimates.bandpowers import bandpowers, binning_of
from cobaya_eclipse.forms.gaussian import Gaussian
from cobaya_eclipse.refresh.loop import refresh
from cobaya_eclipse.refresh.rules import Evidence, smooth_rule
from cobaya_eclipse.spectra import SPECTRA, lowest_correlation

BINS = [4, 8, 12, 16, 20, 24, 28, 32]


def starts(lmax: int) -> dict[str, np.ndarray]:
    """The paper draws its two wrong fiducials, but gives no numbers for them."""
    planck = sky_model("TEB").at(TRUE_R, lmax)
    constant = np.where(np.arange(lmax + 1)[:, None, None] > 1, planck[2:].mean(axis=0), 0)
    return {
        "Planck": planck,
        "alternative": 1.3 * sky_model("TEB").at(0, lmax),
        "constant": constant,
    }


def r_hat(masks) -> None:
    """r-hat of a sky is a smooth function of the fiducial r, so a grid serves all skies."""
    options = experiment(masks, "space", 16, "TEB")
    options, spectra = drawn(options, 200), sky_model("TEB")
    job = job_of(options)

    def coordinate(r):
        return np.log(r + 1e-4)

    grid = np.exp(np.linspace(coordinate(0), coordinate(0.05), 24)) - 1e-4
    estimates = {"unbinned": [], "binned": []}
    for r in [*np.maximum(grid, 0), TRUE_R]:
        products = job.products(spectra.at(r, 32))
        for label, bins in (("unbinned", None), ("binned", BINS)):
            form = Gaussian(products, binning_of(products, bins), job.selection)
            best, error = form.amplitude(*spectra.line(32))
            estimates[label].append(best)
            if r == TRUE_R:
                print(f"Delta r, {label}: {error:.3e}")
    figure, axes = plots.panels(2, "r-hat of 200 skies with r = 0.003: mean and scatter")
    for ax, (label, table) in zip(axes, estimates.items(), strict=True):
        curve = CubicSpline(coordinate(grid), table[:-1])
        for shift, start in enumerate((0, 0.003, 0.03)):
            steps = [np.full(200, start)]
            for _ in range(5):
                steps.append(curve(coordinate(np.maximum(steps[-1], 0))).diagonal())
            steps = np.array(steps[1:])
            print(
                f"r-hat, {label}, from {start}: mean {steps[-1].mean():.3e}, scatter "
                f"{steps[-1].std(ddof=1):.3e}"
            )
            ax.errorbar(
                np.arange(1, 6) + 0.1 * (shift - 1),
                steps.mean(1),
                steps.std(1),
                fmt="o",
                label=f"from r = {start}",
            )
        changes = {
            "fiducial_r": 0.03,
            "iterations": 4,
            "refresh_tolerance": 0,
            "bins": BINS if label == "binned" else None,
        }
        history = estimate(**options | changes | {"map": options["map"][0]})["refresh_history"]
        print(f"  first sky, grid {steps[-1, 0]:.5e}, real refresh {history[-1, 1]:.5e}")
        ax.axhline(TRUE_R, color="0.6", lw=1)
        ax.set(xlabel="step", ylabel="r-hat", title=label)
    axes[0].legend()
    plots.save(figure, FIGURES / "paper_r_hat.png")


def three_fiducials(masks) -> None:
    options = experiment(masks, "space", 16, "TEB")
    job, found = job_of(drawn(options, 10_000)), {}
    for name, start in starts(32).items():
        products = job.products(start)
        for label, bins in (("unbinned", None), ("binned", BINS)):
            found[label, name] = bandpowers(products, binning_of(products, bins))
    figure, axes = plots.panels(2, "BB of 10,000 skies under three fiducials")
    for (label, name), bands in found.items():
        right = found[label, "Planck"]
        scatter = bands.dl.std(axis=0)
        bias = (bands.dl.mean(axis=0) - right.windows @ truth(options)) / scatter * 100
        windowed = (bands.dl.mean(axis=0) - bands.windows @ truth(options)) / scatter * 100
        growth, count = scatter / right.dl.std(axis=0), len(bands.binning.low)
        spectrum, band = divmod(growth.argmax(), count)
        print(
            f"{label}, {name}: largest bias {np.abs(bias).max():.1f} standard errors "
            f"({np.abs(windowed).max():.1f} against its own windows); errors grow up to "
            f"{growth.max():.2f} ({SPECTRA[spectrum]}, l = {bands.binning.low[band]})"
        )
        bb = slice(2 * count, 3 * count)
        axes[label == "binned"].plot(bands.binning.centres[bb], bias[bb], "o-", ms=3, label=name)
        axes[label == "binned"].set(xlabel=r"$\ell$", ylabel="bias / standard error", title=label)
    axes[0].legend()
    plots.save(figure, FIGURES / "paper_fiducials.png")


def smoothing(masks, nside: int = 4, count: int = 500) -> None:
    options = experiment(masks, "space", nside, "TEB")
    options = drawn(options, count)
    needed, spread, least = [], [], np.inf
    for sky in range(count):
        job, estimates = job_of(options | {"map": options["map"][sky]}), []
        evidence = Evidence(job.products, job.gaussian, lambda dl: dl)
        for start in starts(2 * nside).values():
            rule = smooth_rule(evidence, start, None, "fiducial", job.options.smoothing_weights)
            seen = []

            def watched(dl, rule=rule, seen=seen, job=job):
                products = job.products(dl)
                seen.append(bandpowers(products, binning_of(products, None)))
                return rule(dl)

            last, history = refresh(start, watched, 30, job.options.refresh_tolerance)
            needed.append(
                len(history) if history[-1, 0] <= job.options.refresh_tolerance else np.inf
            )
            least = min(least, lowest_correlation(last[2:]).min())
            estimates.append([seen[min(i, len(seen) - 1)].dl[0] for i in range(8)])
        spread.append((np.std(estimates, axis=0) / seen[-1].errors).mean(axis=1))
    spread = np.mean(spread, axis=0)
    print(
        f"smoothing: {np.isfinite(needed).sum()} of {len(needed)} converge, in a median of "
        f"{np.median(needed):.0f} steps"
    )
    print(f"  spread between the starts by step, in sigma: {spread.round(4)}")
    print(f"  least eigenvalue of any final correlation matrix: {least:.2f}")
    figure, (ax,) = plots.panels(
        1, f"Smoothing refresh of {count} skies from three starts, Nside {nside}"
    )
    ax.semilogy(np.arange(1, 9), spread, "o-")
    ax.set(xlabel="step", ylabel=r"spread of the three estimates [$\sigma$]")
    plots.save(figure, FIGURES / "paper_smoothing.png")


if __name__ == "__main__":
    known = {f.__name__: f for f in (r_hat, three_fiducials, smoothing)}
    arguments = parser(__doc__)
    arguments.add_argument("experiment", choices=known)
    args = arguments.parse_args()
    known[args.experiment](args.masks)
