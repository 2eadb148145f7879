"""A filter held against the maps that are said to have gone through it."""

from dataclasses import replace

import numpy as np

from ...engine.dense.estimator import Engine
from ...engine.dense.exact import pixel_deviance
from ...engine.transform import multipoles
from ...errors import EclipseError
from ...files.notes import note
from ...runtime.doubts import doubt
from ...spectra import dl_to_cl
from ..cut import FAINTEST
from ..dataset import Dataset
from ..filtered_noise import SYMMETRIC
from ..map_data import MapData
from ..sphere import synthesised

# The maps overrule a noise case if the other gains this much in -2 ln L. Whatever the two cases
# are, that befalls the right one in less than one sky of ten thousand.
_DECISIVE = 14.0
# So many skies of each map are weighed, and so many of T are drawn. More would make these checks
# surer, and cost time in proportion.
_SKIES = 20
# Above this Nside only a dense route can afford the pixel covariance that weighs them.
_LARGEST_WEIGHED = 64
# The Sachs-Wolfe plateau of T, as D_l in uK^2.
_T_PLATEAU = 1000.0
# A leak of T that could bias some estimate by this many sigma draws a warning, or is refused. The
# first is the accuracy that the forms aim for, and the second is the whole error bar.
_LEAK_WARNED, _LEAK_REFUSED = 0.1, 1.0
# A larger share of the map than this in removed modes is more than single precision leaves.
_STRAY = 1e-3
_WORDS = {
    "binned": "each observation was filtered alone, so the noise is R N",
    "before": "it acted on the finished map, so the noise is R N R^T",
    "after": "the noise came after it",
}


def _check_range(map_data: MapData) -> None:
    data = map_data.first_as_given()
    if map_data.filter and data is not None and (stray := map_data.filter.outside(data)) > _STRAY:
        doubt(
            "filter: %.2g of %s is in modes that this filter removes. Either noise came after it "
            "(then set `noise: after` in it), or the map went through another filter or mask.",
            stray,
            map_data.label("map"),
        )


def _check_t_leakage(map_data: MapData, where: str) -> None:
    """No quadratic estimate is biased by more sigma than |N^-1 L|_F / sqrt(2), for a leak L."""
    if not map_data.filter or map_data.filter.t_leakage is None:
        return
    nside, rng = map_data.pixels.nside, np.random.default_rng(0)
    lmax = min(3 * nside - 1, map_data.harmonics.end)
    rms = (np.sqrt(_T_PLATEAU / 2 * dl_to_cl(lmax)) * map_data.harmonics.beam(lmax)[:, 0])[
        multipoles(lmax)
    ]
    alms = rms * (rng.standard_normal((_SKIES, 1, len(rms), 2)) @ [1, 1j])
    skies = np.transpose([synthesised(alm, nside, lmax)[0] for alm in alms])
    variance = map_data.noise.diagonal() + FAINTEST["EB"] / map_data.pixels.area
    leaks = map_data.filter.undo(map_data.filter.t_leakage @ skies) / np.sqrt(variance)[:, None]
    bias = float(np.sqrt(np.mean((leaks.T @ leaks)[np.triu_indices(_SKIES, 1)] ** 2) / 2))
    if bias < _LEAK_WARNED:
        return
    message = (
        f"{where} leaks T into Q and U, which can bias their spectra by up to {bias:.2g} sigma. "
        "Use fields: TEB, which accounts for that."
    )
    if bias > _LEAK_REFUSED and not map_data.skies("simulations"):  # those may hold the leak
        raise EclipseError(message)
    doubt(message)


def _in_case(dataset: Dataset, case: str) -> Dataset:
    maps = [replace(map_data, noise_case=case) for map_data in dataset.maps]
    return replace(dataset, maps=maps)


def _deviance(dataset: Dataset, dl: np.ndarray) -> float:
    pairs = zip(dataset.instruments(len(dl) - 1), dataset.data(), strict=True)
    return sum(
        float(pixel_deviance(Engine(map_data, map_data.lmax), dl, maps.read(slice(_SKIES))).sum())
        for map_data, maps in pairs
    )


def _noise_case(dataset: Dataset, dl: np.ndarray, iterative: bool, where: str) -> tuple[str, str]:
    """The case of `filtered_noise` that the option, the matrix and the maps give, and why."""
    first = dataset.maps[0]
    stated = first.noise_case
    if not first.filtered_noise or not first.filtered_noise.cases_differ:
        return stated or "before", "by `noise`" if stated else "any other case gives the same"
    noise = first.filtered_noise
    if not noise.in_every_seen_pixel:
        if stated == "before":
            raise EclipseError(
                f"{where} has `noise: before`, which needs the noise of every pixel that it sees, "
                f"and {first.label('noise_map')} lacks some. For a filter-and-bin map, remove "
                "`noise`."
            )
        return "binned", "no other case can do without the noise outside the mask"
    simulated = bool(first.skies("simulations") or first.skies("noise_simulations"))
    if simulated and not stated and iterative:
        return "before", "for the weights, since the simulations give the true noise"
    usual = stated or noise.likeliest_case
    why = "by `noise`" if stated else f"R N is {'' if usual == 'binned' else 'not '}symmetric"
    other = "before" if usual == "binned" else "binned"
    if not first.skies() or (iterative and dataset.nside > _LARGEST_WEIGHED):
        return usual, why
    gain = _deviance(_in_case(dataset, usual), dl) - _deviance(_in_case(dataset, other), dl)
    if gain < _DECISIVE or (simulated and stated):
        return usual, why
    if not stated:
        return other, "the maps prefer it"
    doubt(
        "%s has `noise: %s`, but the maps prefer `noise: %s` (%s) by %.0f in -2 ln L. Check how "
        "they were made, and their noise level.",
        *(where, stated, other, _WORDS[other], gain),
    )
    return usual, why


def with_checked_matrix(dataset: Dataset, dl: np.ndarray, where: str, iterative: bool) -> Dataset:
    """Check the maps against the observation matrix `where`, and settle how it filters the noise.

    `dl` is the fiducial. On the `iterative` route, maps that have simulations are weighted as if
    the filter had acted on the finished map.
    """
    first = dataset.maps[0]
    case, why = _noise_case(dataset, dl, iterative, where)
    note(where, "noise", _WORDS[case], why)
    checked = _in_case(dataset, case)
    noise = first.filtered_noise
    asymmetric = case == "binned" and noise and noise.cases_differ and noise.asymmetry > SYMMETRIC
    if asymmetric and not first.skies("noise_simulations"):
        doubt(
            "%s times the stated noise should be symmetric for a filter-and-bin map, and is not. "
            "Give the map-maker's own hits or covariance as noise_map, and check the matrix's "
            "ordering.",
            where,
        )
    for map_data in checked.maps:
        _check_t_leakage(map_data, where)
    return checked


def check_filtered(dataset: Dataset) -> None:
    """Maps whose noise went through the filter hold nothing that the filter removes."""
    for map_data in dataset.maps:
        if map_data.filter and map_data.noise_case != "after":
            _check_range(map_data)
