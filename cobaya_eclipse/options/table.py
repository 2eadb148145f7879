"""Every option, with its default, its check and its help."""

import json
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ..spectra import SPECTRA
from . import checks as c
from . import nested

NUISANCE = ("A_lens", "calibration", "pol_angle", "A_residual")
NOISE_TYPES = (
    "rms", "variance", "inverse_variance", "hits", "covariance", "inverse_covariance",
)  # fmt: skip


@dataclass(frozen=True)
class Option:
    """One option of a likelihood block.

    Attributes
    ----------
    group
        Set for an option that describes one map. If `map2` sets none of a group's
        options, it takes the whole group from the first map.
    with_product
        Whether it still applies when a saved product stands in for the data.
    later
        Whether it came after release 0.1.0. Cobaya would refuse to resume a chain that
        lacks it, so it is compared through `input_hash` instead.
    """

    name: str
    check: c.Check
    help: str = ""
    default: Any = None
    group: str | None = None
    with_product: bool = False
    later: bool = False


_ORDERING = c.choice("RING", "NESTED")
_SECTIONS = {
    "Maps": [
        Option(
            "map",
            c.maps,
            "HEALPix FITS file. `cobaya-eclipse estimate` also takes a list, or a pattern with "
            "*. Any FITS path may end in [2] or [NAME] to pick an extension.",
            group="map",
        ),
        Option(
            "map_columns",
            c.list_of(c.column),
            "Names or 1-based numbers of the T, Q, U columns (of `fields`). Default: by name.",
            group="columns",
        ),
        Option("units", c.TEXT, "uK, mK or K, where the header does not say.", group="units"),
        Option("ordering", _ORDERING, "RING or NESTED, for maps whose header does not say."),
        Option("fields", c.choice("T", "EB", "TEB"), "T, EB or TEB.", "EB"),
        Option(
            "product",
            c.path,
            "A result of `cobaya-eclipse estimate`, in place of maps, masks, beams and noise.",
            with_product=True,
        ),
    ],
    "Masks": [
        Option("mask", c.source, "Pixels to keep. Default: the whole sky."),
        Option("mask_column", c.column, "Name or 1-based number. Default: by name, or the first."),
        Option("mask_pol", c.source, "The mask of Q and U, and its column, where they differ."),
        Option("mask_pol_column", c.column),
        Option(
            "mask_threshold",
            c.number(1e-9, 1),
            "An apodised mask, or the average of a finer one, keeps pixels at or above this.",
            0.5,
        ),
    ],
    "Multipoles": [
        Option(
            "lmax",
            c.MULTIPOLE,
            "Highest estimated multipole, at most 3 Nside. Default: 2 Nside, or up to 300 where "
            "the map is stepped down.",
        ),
        Option(
            "lmax_signal",
            c.MULTIPOLE,
            "Highest multipole in the covariance, at most 4 Nside. Default: the last one whose "
            "signal passes 1% of the noise.",
        ),
        Option(
            "bins",
            c.bins,
            "A list of upper edges, a width, or a file of upper edges. They serve the "
            "bandpowers, and the forms gaussian and hl.",
            with_product=True,
        ),
        Option(
            "bin_weights",
            c.choice("fiducial", "flat"),
            "fiducial: the paper's minimum-variance weights. flat: equal weights.",
            "fiducial",
            with_product=True,
        ),
    ],
    "Beam": [
        Option("fwhm_arcmin", c.LEVEL, "A Gaussian beam, or a file of B_l.", group="beam"),
        Option("beam", c.source, group="beam"),
        Option(
            "beam_format",
            c.TEXT,
            'The columns of a beam file, such as "l T P". Add "squared" if they hold B_l^2.',
            group="beam",
        ),
        Option(
            "pixwin", c.switch_or_path, "true (computed), false, or a HEALPix table's path.", True
        ),
    ],
    "Noise": [
        Option(
            "noise_uK_arcmin",
            c.LEVEL,
            "White noise of every Stokes map, and that of Q and U where it differs.",
            group="noise",
        ),
        Option("noise_pol_uK_arcmin", c.LEVEL, group="noise"),
        Option(
            "noise_map",
            c.source,
            "Noise per pixel. noise_type is rms, variance, inverse_variance, covariance (II IQ "
            "IU QQ QU UU), inverse_covariance, or hits (the levels above then hold at the mean "
            "hit count).",
            group="noise",
        ),
        Option("noise_type", c.choice(*NOISE_TYPES), group="noise"),
        Option("noise_columns", c.list_of(c.column), group="noise"),
        Option(
            "noise_sigma0",
            c.list_of(c.LEVEL, 1, 2),
            "With hits, in place of the levels: the noise of one hit in noise_units, or [T, P].",
            group="noise",
            later=True,
        ),
        Option(
            "noise_covariance",
            c.source,
            "A dense pixel covariance: a .npy file, a FITS image or raw floats. With "
            "noise_type: inverse_covariance, its inverse.",
            group="noise",
        ),
        Option(
            "noise_ordering",
            _ORDERING,
            "RING or NESTED for noise_covariance, where its header does not say.",
            group="noise",
            later=True,
        ),
        Option(
            "noise_units",
            c.TEXT,
            "uK, mK or K for noise_map and noise_covariance, where the header does not say.",
            group="noise",
        ),
        Option(
            "noise_spectrum",
            c.source,
            "The spectrum of further noise, such as 1/f, as it is in the map.",
            group="noise",
        ),
        Option("noise_spectrum_format", c.TEXT, group="noise"),
        Option(
            "regularising_noise_uK_arcmin",
            c.LEVEL,
            "White noise added to both the map and its covariance, and the seed it is drawn with.",
            0,
        ),
        Option("regularising_noise_pol_uK_arcmin", c.LEVEL),
        Option("regularising_seed", c.COUNT, default=0),
    ],
    "Templates of unknown amplitude": [
        Option("marginalise_monopole_dipole", c.SWITCH, default=True),
        Option("templates", c.list_of(c.source), "A list of HEALPix files."),
        Option(
            "template_widths",
            c.list_of(c.number(0, finite=False)),
            "For each template, the width of a Gaussian prior on its amplitude, or .inf for none.",
            later=True,
        ),
    ],
    "Foregrounds": [
        Option(
            "foregrounds",
            nested.foregrounds,
            "The components to remove from `channels`. Default: [dust, synchrotron] where "
            "frequencies differ. {dust: {beta: 1.54, temperature: [20, 2]}} fixes an index, and "
            "gives another a prior.",
            later=True,
        ),
        Option(
            "residual",
            nested.residual,
            "For a map cleaned elsewhere: a spectrum file, or a power law such as {BB: 1.0e-4, "
            "slope: -0.5} of D_l in uK^2 at l = 80. The parameter A_residual scales it.",
            with_product=True,
            later=True,
        ),
    ],
    "Real instruments": [
        Option(
            "simulations",
            c.maps,
            "Simulated maps of the fiducial sky with noise, given as `map` gives many maps. They "
            "set the bias and the covariance.",
            group="simulations",
            later=True,
        ),
        Option(
            "noise_simulations", c.maps, "The same of noise alone.", group="simulations", later=True
        ),
        Option(
            "shrinkage",
            c.number(0, 1),
            "The share of the analytic correlations in the simulations' covariance.",
            0,
            later=True,
        ),
        Option(
            "filter",
            nested.filter_,
            "The linear filter that the maps went through: an observation matrix (.npz or .npy), "
            "a transfer function of power in l, {remove_m: 4}, {polynomial: 2}, or {pure_e: "
            "maps, pure_b: maps}. Give the noise of the unfiltered map, unless it has `noise: "
            "after`.",
            later=True,
        ),
    ],
    "Fiducial": [
        Option(
            "fiducial",
            c.path,
            "A spectrum file. Default: CAMB at `cosmology`, `fiducial_r` and the fixed nuisance "
            "parameters.",
        ),
        Option(
            "fiducial_format",
            c.TEXT,
            'What the file\'s header does not say, such as "l TT EE BB TE Dl uK".',
        ),
        Option("fiducial_r", c.LEVEL, default=0),
        Option(
            "fiducial_te",
            c.SWITCH,
            "false sets TE and TB to zero in the fiducial, which splits T from E and B.",
            True,
        ),
        Option(
            "cosmology",
            c.instance(Mapping, "a mapping of CAMB parameters"),
            "Arguments of camb.set_params that differ from the Planck 2018 best fit.",
            with_product=True,
        ),
    ],
    "Fiducial refresh, before sampling": [
        Option("iterations", c.COUNT, "The most refreshes; 0 for none.", 0),
        Option(
            "refresh",
            c.choice("r", "smooth", "model"),
            "r: the paper's r-hat. smooth: the paper's smoothing of the estimated spectra. "
            "model: the best fit of the sampled Cobaya model.",
            "r",
        ),
        Option(
            "refresh_tolerance",
            c.LEVEL,
            "Converged when a step would move the fiducial by fewer sigma than this.",
            0.05,
        ),
        Option(
            "smoothing_weights",
            c.list_of(c.LEVEL, 2),
            "The smoothing weights at l = 2 and at lmax.",
            [0.5, 7],
        ),
    ],
    "Likelihood": [
        Option(
            "form",
            c.choice("auto", "exact", "hybrid", "score", "hl", "gaussian"),
            "exact, hybrid, score, hl or gaussian. auto: the most exact one that is cheap.",
            "auto",
            with_product=True,
        ),
        Option(
            "exact_lmax",
            c.MULTIPOLE,
            "The last multipole that the hybrid treats exactly. Default: chosen from the mask.",
            with_product=True,
            later=True,
        ),
        Option(
            "spectra",
            c.list_of(c.choice(*SPECTRA)),
            "The spectra that enter, such as [EE, BB], and their range [lowest l, highest l].",
            with_product=True,
        ),
        Option("ell_range", c.list_of(c.MULTIPOLE, 2), with_product=True),
        Option(
            "nuisance",
            c.roles(*NUISANCE),
            "This block's own name, or a fixed value, for A_lens, calibration, A_residual or "
            "pol_angle (degrees), such as {calibration: A_planck, pol_angle: 1.5}. Default: each "
            "acts under its own name, if `params` has it.",
            with_product=True,
            later=True,
        ),
    ],
    "Running": [
        Option(
            "route",
            c.choice("auto", "harmonic", "pixel", "iterative"),
            "auto, harmonic, pixel or iterative. The first two invert a matrix, and give the same "
            "numbers. auto takes the last where no matrix fits in memory.",
            "auto",
        ),
        Option(
            "cache",
            c.switch_or_path,
            "Folder for the products, or false. true: cobaya_eclipse in the user's cache folder.",
            True,
            with_product=True,
        ),
    ],
}

PER_MAP = {one.name: one for section in _SECTIONS.values() for one in section if one.group}
_SECOND = (
    "A second map with independent noise. Its beam and its noise are those of the first map, "
    "unless an option of that group is set here. It needs simulations of its own."
)
# With `false`, a further map says that it lacks the top level's hit map or noise spectrum.
_OF_FURTHER_MAPS = {name: one.check for name, one in PER_MAP.items()} | dict.fromkeys(
    ("noise_map", "noise_spectrum"), c.source_or_false
)
_SECTIONS["Several maps"] = [
    replace(one, name=f"{name}2", check=_OF_FURTHER_MAPS[name], help=_SECOND * (name == "map"))
    for name, one in PER_MAP.items()
]
# An entry of `channels` may hold these too.
ENTRY_ONLY = {
    "frequency_GHz": c.number(1, 3000),
    "bandpass": c.source,
    "foreground_map": c.source,
    "split": c.label,
    "mask": c.source,
    "mask_pol": c.source,
}
_ENTRY = _OF_FURTHER_MAPS | ENTRY_ONLY


def _channels(value: Any) -> list[dict[str, Any]]:
    entries = c.list_of(c.instance(Mapping, "a list of mappings, each with `map`"))(value)
    return [c.mapping(f"channels[{i}]", _ENTRY)(one) for i, one in enumerate(entries, 1)]


_SECTIONS["Several maps"].append(
    Option(
        "channels",
        _channels,
        "In place of `map`: a list of maps, each with any of the options of its units, beam, "
        "noise and simulations, and with frequency_GHz, bandpass, split, or several. A split "
        "may have its own mask, and a band its foreground_map for simulated skies. An entry takes "
        "each option of the top level that its own do not contradict.",
        later=True,
    )
)
OPTIONS = {one.name: one for section in _SECTIONS.values() for one in section}

# Keys of a block that concern Cobaya or the theory, and not the data.
NOT_DATA = {
    "class", "python_path", "params", "type", "speed", "stop_at_error", "version", "delay",
    "input_params", "output_params", "input_params_prefix", "output_params_prefix",
    "requires", "provides", "external", "renames", "packages_path", "input_hash", "theory_lmax",
    "own_params", "warnings",
}  # fmt: skip


def defaults_yaml() -> str:
    """The defaults with their help, as Cobaya reads them and `cobaya-doc` prints them."""
    lines = []
    for title, section in _SECTIONS.items():
        lines += ["", f"# --- {title} ---"]
        for one in section:
            lines += [f"# {line}" for line in textwrap.wrap(one.help, 88)]
            value = "" if one.default is None else json.dumps(one.default).strip('"')
            lines.append(f"{one.name}: {value}".strip())
    return "\n".join(lines) + "\n"
