"""Figures. Text from users' files is never read as TeX."""

import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import ducc0
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .commands.inspect import Inspection
from .commands.validate import Validation
from .estimates.null_statistics import Null
from .estimates.products import Products
from .files.storage.archive import Arrays
from .files.storage.atomic import drafts
from .spectra import STOKES


def save(figure: Figure, path: Path) -> None:
    with drafts(path) as (draft,):
        figure.savefig(draft, dpi=110, format=path.suffix[1:] or "png")


def panels(count: int, title: str, columns: int = 3) -> tuple[Figure, list[Any]]:
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = Figure((max(6.4, 4.2 * columns), 3.4 * rows + 0.6), layout="constrained")
    figure.suptitle(textwrap.fill(title, max(60, 40 * columns)), parse_math=False)
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def with_warnings(figure: Figure, warnings: Sequence[str]) -> Figure:
    """The same figure, with the warnings of its result written under it."""
    if warnings:
        width, height = figure.get_size_inches()
        lines = [
            line
            for warning in warnings
            for line in textwrap.wrap(f"WARNING: {warning}", int(14 * width))
        ]
        figure.set_size_inches(width, height + 0.14 * len(lines))
        figure.supxlabel("\n".join(lines), x=0.01, ha="left", color="C3", size=8, parse_math=False)
    return figure


def spectra(result: Arrays, title: str) -> Figure:
    """The estimates over the fiducial; for many maps, their mean."""
    products, names = Products.from_arrays(result), result["spectra"]
    figure, axes = panels(len(names), title)
    maps = len(result["dl"])
    rows: tuple[np.ndarray, ...] = (
        result["ell_centre"],
        result["dl"].mean(axis=0),
        np.sqrt(result["covariance"].diagonal()),
    )
    rows += (products.vector(products.fiducial),)
    label = "estimate" if maps == 1 else f"mean of {maps} maps, error of one"
    for ax, name, ell, dl, error, fiducial in zip(
        axes, names, *(row.reshape(len(names), -1) for row in rows), strict=True
    ):
        ax.axhline(0, color="0.8", lw=0.8)
        ax.plot(np.arange(2, products.lmax + 1), fiducial, color="C3", label="fiducial")
        ax.errorbar(ell, dl, error, fmt="o", ms=3, lw=1, color="C0", label=label)
        ax.set(xlabel=r"$\ell$", ylabel=rf"$D_\ell^{{{name}}}$ [$\mu$K$^2$]")
        ax.ticklabel_format(axis="y", scilimits=(-2, 4), useMathText=True)
    axes[0].legend()
    if "dl_before" in result:
        rows = (
            result["ell_centre"],
            result["dl_before"].mean(0),
            result["covariance_before"].diagonal(),
        )
        bb = list(names).index("BB")
        ell, dl, variance = (row.reshape(len(names), -1)[bb] for row in rows)
        before = axes[bb].errorbar(ell, dl, variance**0.5, fmt="s", ms=3, lw=1, color="0.6")
        axes[bb].legend([before], ["before delensing"])
    return figure


def correlation(result: Arrays, title: str) -> Figure:
    figure, (ax,) = panels(1, title)
    figure.set_size_inches(6.4, 5.6)
    error, bins = np.sqrt(result["covariance"].diagonal()), len(result["ell"])
    matrix = result["covariance"] / np.outer(error, error)
    np.fill_diagonal(matrix, np.nan)
    top = max(np.nan_to_num(np.abs(matrix)).max(), 1e-3)
    ax.set_facecolor("0.2")
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-top, vmax=top, interpolation="nearest")
    figure.colorbar(image, label="correlation (the dark diagonal is 1)")
    ticks = (np.arange(len(result["spectra"])) + 0.5) * bins - 0.5
    ax.set_xticks(ticks, result["spectra"])
    ax.set_yticks(ticks, result["spectra"])
    for edge in ticks[1:] - bins / 2:
        ax.axhline(edge, color="0.4", lw=0.6)
        ax.axvline(edge, color="0.4", lw=0.6)
    ax.set_xlabel(rf"bins of each spectrum, from $\ell$ = 2 to {result['lmax']}")
    return figure


def history(result: Arrays, title: str) -> Figure:
    change, r = result["refresh_history"].T
    state = "converged" if result["refresh_converged"] else "NOT converged"
    figure, axes = panels(1 + int(np.isfinite(r).any()), f"{title}: fiducial refresh, {state}")
    steps = np.arange(1, len(change) + 1)
    axes[0].semilogy(steps, np.maximum(change, 1e-6), "o-")
    axes[0].set_ylabel(r"proposed change of the fiducial [$\sigma$]")
    for ax in axes[1:]:
        ax.plot(steps, r, "o-")
        ax.set_ylabel("proposed $r$")
    for ax in axes:
        ax.set_xlabel("step")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def posterior(samples: Any, title: str, truth: float | None = None) -> Figure:
    """The density of r in GetDist samples, with its central 68% and 95%."""
    figure, (ax,) = panels(1, title)
    density = samples.get1DDensity("r")
    ax.plot(density.x, density.P, color="C0")
    for level, alpha in ((0.95, 0.2), (0.68, 0.4)):
        low, high = samples.twoTailLimits("r", level)
        inside = (density.x >= low) & (density.x <= high)
        ax.fill_between(
            density.x,
            density.P,
            where=inside,
            color="C0",
            alpha=alpha,
            lw=0,
            label=f"central {level:.0%}",
        )
    if truth is not None:
        ax.axvline(truth, color="C3", ls="--", label=f"simulated r = {truth:g}")
    ax.set(xlabel="$r$", ylabel="posterior / its peak", ylim=(0, 1.05))
    ax.legend()
    return figure


def sky_map(ax: Any, values: np.ndarray, title: str, signed: bool = True) -> None:
    """A RING map in Mollweide's projection, with longitude rising to the left. NaN is grey."""
    x, y = np.meshgrid(np.linspace(-2, 2, 480), np.linspace(-1, 1, 240))
    inside = x**2 / 4 + y**2 < 1
    angle = np.arcsin(y[inside])
    theta = np.arccos((2 * angle + np.sin(2 * angle)) / np.pi)
    phi = -np.pi * x[inside] / (2 * np.cos(angle)) % (2 * np.pi)
    base = ducc0.healpix.Healpix_Base(round((len(values) / 12) ** 0.5), "RING")
    image = np.full(x.shape, np.nan)
    image[inside] = values[base.ang2pix(np.column_stack([theta, phi]))]
    low, high = np.nanpercentile(values, [0.5, 99.5])
    low, high = (
        (-max(-low, high), max(-low, high))
        if signed
        else (low - abs(low) / 100, high + abs(high) / 100)
    )
    ax.imshow(np.where(inside, 0.8, np.nan), cmap="gray", vmin=0, vmax=1, origin="lower")
    colours = "RdBu_r" if signed else "viridis"
    drawn = ax.imshow(
        image, cmap=colours, vmin=low, vmax=high, origin="lower", interpolation="nearest"
    )
    ax.figure.colorbar(drawn, ax=ax, orientation="horizontal", shrink=0.7, pad=0.02)
    ax.set_title(title, parse_math=False)
    ax.set_axis_off()


def inspection(found: Inspection, title: str) -> Figure:
    """A row for each of the first four maps, and one for the beams and the spectra."""
    stokes, shown = STOKES[found.fields], found.names[:4]
    columns = len(stokes) + 1
    figure, axes = panels(len(shown) * columns + 2, title, columns)
    for row, name in enumerate(shown):
        for i, s in enumerate(stokes):
            sky_map(axes[row * columns + i], found.maps[row][i], f"{name}: {s} [uK]")
        label = f"{name}: noise rms of {stokes[-1]} [uK]"
        sky_map(axes[row * columns + len(stokes)], found.rms[row][-1], label, signed=False)
    beams, power = axes[-2:]
    ell = np.arange(2, len(found.fiducial))
    for i, field in enumerate(found.fields):
        power.loglog(ell, found.fiducial[2:, i, i], f"C{i}", label=f"fiducial {field * 2}")
        for row in range(len(found.names)):
            beams.plot(ell, found.beams[row][2:, i], f"C{i}", label=None if row else field)
            power.loglog(
                ell, found.noise_dl[row][2:, i], f"C{i}--", label=None if row + i else "noise"
            )
    beams.set(xlabel=r"$\ell$", ylabel=r"$B_\ell$, with the pixel window")
    power.set(xlabel=r"$\ell$", ylabel=r"$D_\ell$ [$\mu$K$^2$]")
    for ax in (beams, power):
        ax.axvline(found.lmax, color="0.6", lw=0.8, label="lmax")
        ax.legend(fontsize="small")
    return figure


def foregrounds(result: Arrays, title: str) -> Figure:
    """The cleaned map, each component and its indices, and what is left beside the tensors."""
    names, indices = result["foreground_names"], result["index_names"]
    figure, axes = panels(3 + len(names) + len(indices), title)
    places = iter(axes)
    for s, values in zip("QU", result["cleaned_map"], strict=True):
        sky_map(next(places), values, f"cleaned {s} [uK]")
    for name, ghz, maps in zip(
        names, result["foreground_GHz"], result["foreground_maps"], strict=True
    ):
        sky_map(next(places), np.hypot(*maps), f"{name} P at {ghz:g} GHz [uK_RJ]", signed=False)
    for k, name in enumerate(indices):
        label = f"{name}: {result['index_values'][k]:.3f} +- {result['index_errors'][k]:.2g}"
        sky_map(next(places), result["index_maps"][k], label, signed=False)
    ax, ell = next(places), np.arange(2, min(int(result["lmax"]) + 1, len(result["residual_dl"])))
    ax.semilogy(ell, result["fiducial"][ell, 1, 1], "0.5", label="fiducial")
    ax.semilogy(ell, 0.003 * result["tensor_dl"][ell], "C3", label="tensors, r = 0.003")
    ax.semilogy(ell, result["cleaned_noise_dl"][ell], "C0--", label="noise")
    if result["residual_dl"].any():
        ax.semilogy(ell, result["residual_dl"][ell], "C1", label="expected residual")
    ax.set(xlabel=r"$\ell$", ylabel=r"$D_\ell^{BB}$ [$\mu$K$^2$]")
    ax.legend(fontsize="small")
    return figure


def nulls(found: list[Null], title: str) -> Figure:
    figure, axes = panels(len(found[0].spectra), f"{title}: half differences, less their noise")
    # Of many tests, only the least likely get a colour and a name.
    worst = sorted(found, key=lambda test: test.probability["all"])[: 10 if len(found) <= 10 else 4]
    for k, (ax, name) in enumerate(zip(axes, found[0].spectra, strict=True)):
        ax.axhspan(-2, 2, color="0.9")
        for test in found:
            label = f"{' - '.join(test.names)}: {test.probability['all']:.2g}".replace("$", "")
            named = any(test is other for other in worst)
            style: dict[str, Any] = {"label": label, "zorder": 3} if named else {"color": "0.7"}
            ax.plot(test.ell[k], test.dl[k] / test.errors[k], "o-", ms=3, lw=0.6, **style)
        ax.set(xlabel=r"$\ell$", ylabel=f"{name} / its error")
    axes[0].legend(title="probability to exceed", fontsize="x-small", title_fontsize="x-small")
    return figure


def validation(found: Validation, title: str) -> Figure:
    figure, axes = panels(4 if found.r else 3, title, columns=2)
    skies, count = len(found.pulls), len(found.spectra)
    ell, bias, scatter = (
        row.reshape(count, -1)
        for row in (found.bands.binning.centres, found.pulls.mean(0), found.pulls.std(0, ddof=1))
    )
    for ax, values, centre, noise, label in (
        (axes[0], bias, 0, skies**-0.5, "bias / error bar"),
        (axes[1], scatter, 1, (2 * skies) ** -0.5, "scatter / error bar"),
    ):
        ax.axhspan(centre - 2 * noise, centre + 2 * noise, color="0.9", label=r"chance, 2$\sigma$")
        for name, x, y in zip(found.spectra, ell, values, strict=True):
            ax.plot(x, y, "o", ms=3, label=name)
        ax.set(xlabel=r"$\ell$", ylabel=label)
    axes[0].legend(ncols=4, fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1))
    observed, simulated = found.chi2["bandpowers"]
    axes[2].hist(simulated, bins=30, color="0.7", label="simulations")
    axes[2].axvline(observed, color="C3", label="data")
    axes[2].set(xlabel=r"$\chi^2$ of the bandpowers", ylabel="skies")
    axes[2].legend()
    if found.r and found.r.truth > 0:
        levels = np.linspace(0, 1, 51)
        covered = [found.r.posteriors.coverage(found.r.truth, level) for level in levels]
        axes[3].plot(levels, levels, color="0.6", ls="--", label="ideal")
        axes[3].plot(levels, covered, label=f"form: {found.r.form}")
        axes[3].set(xlabel="level of the central interval", ylabel="share that holds the true $r$")
        axes[3].legend()
    elif found.r:
        axes[3].hist(found.r.posteriors.quantile(0.95), bins=30, color="0.7")
        axes[3].set(xlabel=f"95% upper limit on $r$ (form: {found.r.form})", ylabel="skies")
        axes[3].ticklabel_format(axis="x", scilimits=(-2, 4), useMathText=True)
    return figure
