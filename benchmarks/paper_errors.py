"""The paper's experiments on error bars: configurations, masks and NaMaster."""

import healpy as hp
import numpy as np
from common import FIGURES, drawn, experiment, job_of, paper_bins, parser, truth

from cobaya_eclipse import plots
from cobaya_eclipse.estimates.bandpowers import SingularFisher, bandpowers
from cobaya_eclipse.spectra import SPECTRA, diagonal, outer, to_vector


def measured(options: dict):
    """The job, its products, and their bins."""
    job = job_of(options)
    products = job.products(job.start)
    return job, products, job.binning(products)


def configurations(masks) -> None:
    options = experiment(masks, "space", 16, "TEB")
    options, found = drawn(options, 5000), {}
    for name, changes in (
        ("TEB", {}),
        ("TEB, TE = 0", {"fiducial_te": False}),
        ("EB", {"fields": "EB"}),
    ):
        job, products, binning = measured(options | changes)
        found[name] = bandpowers(products, binning)
        r, error = job.gaussian(products).amplitude(*job.sky.line(products.lmax))
        print(f"{name}: mean r {r.mean():.3e}, scatter {r.std():.4e}, Delta r {error:.4e}")
    split = found["TEB, TE = 0"].dl.reshape(5000, 6, -1)[:, [1, 2, 5]].reshape(5000, -1)
    print(
        f"The last two differ by "
        f"{np.abs((split - found['EB'].dl) / found['EB'].errors).max():.1e} sigma"
    )


def ground(masks) -> None:
    options = experiment(masks, "ground", 64, bins=paper_bins(128))
    bands = bandpowers(*measured(drawn(options, 1000))[1:])
    pulls = (bands.dl - bands.windows @ truth(options)) / bands.errors
    print(f"bias: rms {np.sqrt(1000 * np.mean(pulls.mean(0) ** 2)):.2f} standard errors")
    print(
        f"scatter / error: mean {pulls.std(0).mean():.3f}, {pulls.std(0).min():.2f} to "
        f"{pulls.std(0).max():.2f}"
    )
    figure, axes = plots.panels(2, "Ground mask, Nside 64: mean of 1,000 skies")
    rows = (bands.binning.centres, bands.dl.mean(0), bands.dl.std(0), bands.errors, truth(options))
    for ax, name, ell, mean, scatter, error, model in zip(
        axes, ("EE", "BB"), *(r.reshape(3, -1)[:2] for r in rows), strict=True
    ):
        ax.semilogy(np.arange(2, 129), model, "C3", label="model")
        ax.errorbar(ell - 0.7, mean, scatter, fmt="C1.", label="scatter")
        ax.errorbar(ell + 0.7, mean, error, fmt="C0.", label="Fisher error")
        ax.set(
            xlabel=r"$\ell$",
            ylabel=rf"$D_\ell^{{{name}}}$ [$\mu$K$^2$]",
            ylim=(model.min() / 3, None),
        )
    axes[0].legend()
    plots.save(figure, FIGURES / "paper_ground.png")


def fsky_rule(masks) -> None:
    """Nside 32, in bins of 3. The space mask takes most of the time."""
    small = experiment(masks, "ground", 32, "TEB", bins=3)
    count, z = int(small["mask"].sum()), hp.pix2vec(32, np.arange(12288))[2]
    spiral = np.arange(count) + 0.5  # a Fibonacci lattice spreads pixels evenly
    uniform, poles = np.zeros((2, 12288))
    uniform[
        hp.ang2pix(
            32, np.arccos(1 - 2 * spiral / count), np.pi * (1 + 5**0.5) * spiral % (2 * np.pi)
        )
    ] = 1
    poles[np.argsort(-np.abs(z), kind="stable")[:count]] = 1
    figure, axes = plots.panels(3, "Fisher errors over those of the f_sky rule, Nside 32")
    for name, options in {
        "uniform": small | {"mask": uniform},
        "ground": small,
        "poles": small | {"mask": poles},
        "space": experiment(masks, "space", 32, "TEB", bins=3),
    }.items():
        _, products, binning = measured(drawn(options, 1))
        try:
            errors = bandpowers(products, binning).errors
        except SingularFisher as error:
            print(f"{name}: {error}")
            continue
        total = (products.fiducial + products.noise_dl[:, :, None] * np.eye(3))[2:]
        modes = (2 * np.arange(2, 65) + 1)[:, None, None] * options["mask"].mean()
        variance = to_vector((outer(diagonal(total)) + total**2) / modes, "TEB")
        ratio = (errors * np.sqrt((1 / variance) @ binning.matrix**2)).reshape(6, -1)
        print(
            name,
            *(
                f"{s} {r[0]:.2f} / {np.median(r):.2f} / {r.max():.2f};"
                for s, r in zip(SPECTRA, ratio[:3], strict=False)
            ),
        )
        for ax, spectrum, row in zip(axes, SPECTRA, ratio, strict=False):
            ax.semilogy((binning.low + binning.high) / 2, row, label=name)
            ax.set(xlabel=r"$\ell$", ylabel="ratio of errors", title=spectrum)
    print("(first bin / median / largest)")
    axes[0].legend()
    plots.save(figure, FIGURES / "paper_fsky.png")


def namaster(masks, nside: int = 32, count: int = 500) -> None:
    import pymaster as nmt

    options = experiment(masks, "space", nside)
    options, lmax = drawn(options, count), 2 * nside
    job, products, binning = measured(options)
    ours = bandpowers(products, binning).dl.reshape(count, 3, -1)[:, 1].std(axis=0)
    beam, skies = job.maps.whole.given[0].beam[:, 0], np.nan_to_num(options["map"])
    ell, top = np.arange(2, lmax + 1), 3 * nside - 1
    figure, (ax,) = plots.panels(1, f"BB errors of NaMaster (B purified) over ours, Nside {nside}")
    for scale in (22, 10, 4):
        window = nmt.mask_apodization(options["mask"], scale, "C2")
        bins = nmt.NmtBin.from_lmax_linear(top, 1)
        fields = (nmt.NmtField(window, sky, purify_b=True) for sky in skies)
        first = nmt.NmtField(window, skies[0], purify_b=True)
        workspace = nmt.NmtWorkspace.from_fields(first, first, bins)
        bb = [
            workspace.decouple_cell(nmt.compute_coupled_cell(f, f))[3, : lmax - 1] for f in fields
        ]
        ratio = np.std(bb, axis=0) * ell * (ell + 1) / (2 * np.pi) / beam[2:] ** 2 / ours
        print(
            f"C2, {scale} degrees: l = 2: {ratio[0]:.1f}; largest to l = 20: "
            f"{ratio[:19].max():.1f}; median above: {np.median(ratio[19:]):.1f}"
        )
        ax.semilogy(ell, ratio, label=f"C2 apodisation of {scale} degrees")
    ax.axhline(1, color="0.6", lw=1)
    ax.set(xlabel=r"$\ell$", ylabel="ratio of the scatters")
    ax.legend()
    plots.save(figure, FIGURES / "paper_namaster.png")


if __name__ == "__main__":
    known = {f.__name__: f for f in (configurations, ground, fsky_rule, namaster)}
    arguments = parser(__doc__)
    arguments.add_argument("experiment", choices=known)
    args = arguments.parse_args()
    known[args.experiment](args.masks)
