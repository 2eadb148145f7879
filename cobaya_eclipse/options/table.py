"""Every option, with its default, its check and its help."""

import json
import textwrap
from dataclasses import replace

from ..spectra import SPECTRA
from . import checks as c
from . import nested
from .option import Option, Values, defaulted, optional, options_of

NUISANCE = ("A_lens", "calibration", "pol_angle", "A_residual")
NOISE_TYPES = (
    "rms", "variance", "inverse_variance", "hits", "covariance", "inverse_covariance",
)  # fmt: skip
_ORDERING = c.choice("RING", "NESTED")


def _channels(value: object) -> list[dict[str, object]]:
    entries = c.list_of(c.any_mapping("a list of mappings, each with `map`"))(value)
    checks = _OF_FURTHER_MAPS | {name: option.check for name, option in ENTRY_ONLY.items()}
    return [c.mapping(f"channels[{i}]", checks)(entry) for i, entry in enumerate(entries, 1)]


class JobTable(Values):
    """The top level of a likelihood block."""

    map = optional(
        c.maps,
        "HEALPix or CAR FITS file. `cobaya-eclipse estimate` also takes a list, or a pattern with "
        "*. Any FITS path may end in [2] or [NAME] to pick an extension.",
        group="map",
        heads="Maps",
    )
    map_columns = optional(
        c.list_of(c.column),
        "Names or 1-based numbers of the T, Q, U columns (of `fields`). Default: by name.",
        group="columns",
    )
    units = optional(
        c.TEXT,
        "uK, mK or K, where the header does not say. A band also takes uK_RJ, MJy/sr and the like.",
        group="units",
    )
    ordering = optional(_ORDERING, "RING or NESTED, for maps whose header does not say.")
    pol_convention = optional(
        c.choice("COSMO", "IAU"),
        "COSMO or IAU: the sign of U where no header says. Default: COSMO for HEALPix. For a "
        "CAR map, one of the two must say.",
        later=True,
    )
    fields = defaulted(c.choice("T", "EB", "TEB"), "EB", "T, EB or TEB.")
    map_warnings = optional(
        c.list_of(c.TEXT),
        "Written by `cobaya-eclipse prepare`: its warnings about the map that it was given. They "
        "stay with every result.",
        later=True,
    )
    product = optional(
        c.path,
        "A result of `cobaya-eclipse estimate`, in place of maps, masks, beams and noise.",
        with_product=True,
    )

    mask = optional(c.source, "Pixels to keep. Default: the whole sky.", heads="Masks")
    mask_column = optional(c.column, "Name or 1-based number. Default: by name, or the first.")
    mask_pol = optional(c.source, "The mask of Q and U, and its column, where they differ.")
    mask_pol_column = optional(c.column)
    mask_threshold = defaulted(
        c.number(1e-9, 1),
        0.5,
        "An apodised mask, or the average of a finer one, keeps pixels at or above this.",
    )

    lmax = optional(
        c.MULTIPOLE,
        "Highest estimated multipole, at most 3 Nside. Default: 2 Nside, or up to 300 where "
        "the map is downgraded.",
        heads="Multipoles",
    )
    lmax_signal = optional(
        c.MULTIPOLE,
        "Highest multipole in the covariance, at most 4 Nside. Default: the last one whose "
        "signal passes 1% of the noise, or as far as even 1/f noise matters.",
    )
    bins = optional(
        c.bins,
        "A list of upper edges, a width, or a file of upper edges. They serve the "
        "bandpowers, and the forms gaussian and hl.",
        with_product=True,
    )
    bin_weights = defaulted(
        c.choice("fiducial", "flat"),
        "fiducial",
        "fiducial: the paper's minimum-variance weights. flat: equal weights.",
        with_product=True,
    )

    fwhm_arcmin = optional(
        c.LEVEL, "A Gaussian beam, or a file of B_l.", group="beam", heads="Beam"
    )
    beam = optional(c.source, group="beam")
    beam_format = optional(
        c.TEXT,
        'The columns of a beam file, such as "l T P". Add "squared" if they hold B_l^2. For a B_0 '
        'that is not 1, add "normalise" to divide by it, or "absolute" to keep it.',
        group="beam",
    )
    pixwin = defaulted(c.switch_or_path, True, "true (computed), false, or a HEALPix table's path.")

    noise_uK_arcmin = optional(
        c.LEVEL,
        "White noise of every Stokes map, and that of Q and U where it differs.",
        group="noise",
        heads="Noise",
    )
    noise_pol_uK_arcmin = optional(c.LEVEL, group="noise")
    noise_map = optional(
        c.source,
        "Noise per pixel. noise_type is rms, variance, inverse_variance, covariance (II IQ "
        "IU QQ QU UU), inverse_covariance, or hits (the levels above then hold at the mean "
        "hit count).",
        group="noise",
    )
    noise_type = optional(c.choice(*NOISE_TYPES), group="noise")
    noise_columns = optional(c.list_of(c.column), group="noise")
    noise_sigma0 = optional(
        c.list_of(c.LEVEL, 1, 2),
        "With hits, in place of the levels: the noise of one hit in noise_units, or [T, P].",
        group="noise",
        later=True,
    )
    noise_knee = optional(
        c.list_of(c.LEVEL, 1, 2),
        "1/f noise, whose power is the white noise's times (l / noise_knee)^noise_slope. It "
        "follows the hits as that does. Each is one number, or [T, P].",
        group="noise",
        later=True,
    )
    noise_slope = optional(c.list_of(c.number(-6, -0.5), 1, 2), group="noise", later=True)
    noise_covariance = optional(
        c.source,
        "A dense pixel covariance: a .npy file, a FITS image or raw floats. With "
        "noise_type: inverse_covariance, its inverse.",
        group="noise",
    )
    noise_ordering = optional(
        _ORDERING,
        "RING or NESTED for noise_covariance, where its header does not say.",
        group="noise",
        later=True,
    )
    noise_units = optional(
        c.TEXT,
        "uK, mK or K for noise_map and noise_covariance, where the header does not say.",
        group="noise",
    )
    noise_spectrum = optional(
        c.source, "The spectrum of further noise, such as 1/f, as it is in the map.", group="noise"
    )
    noise_spectrum_format = optional(c.TEXT, group="noise")
    regularising_noise_uK_arcmin = defaulted(
        c.LEVEL,
        0,
        "White noise added to both the map and its covariance, and that of Q and U where it "
        "differs.",
    )
    regularising_noise_pol_uK_arcmin = optional(c.LEVEL)
    regularising_seed = defaulted(
        c.COUNT, 0, "The seed of that noise, and of any that a smoothing needs."
    )

    marginalise_monopole_dipole = defaulted(
        c.SWITCH, True, "Those of T.", heads="Templates of unknown amplitude"
    )
    templates = optional(c.list_of(c.source), "A list of maps.")
    template_widths = optional(
        c.list_of(c.number(0, finite=False)),
        "For each template, the width of a Gaussian prior on its amplitude, or .inf for none.",
        later=True,
    )

    foregrounds = optional(
        nested.foregrounds,
        "The components to remove from `channels`. Default: [dust, synchrotron] where "
        "frequencies differ. {dust: {beta: 1.54, temperature: [20, 2]}} fixes an index, and "
        "gives another a prior.",
        later=True,
        heads="Foregrounds",
    )
    cleaning = defaulted(
        c.choice("auto", "pixel", "multipole"),
        "auto",
        "pixel or multipole: the space in which the bands are weighted. auto takes multipole for "
        "noise_knee, simulations or a filter along the rings, and where BB is used above l = 64 or "
        "the indices prove to vary above l = 32. The log says which and why.",
        later=True,
    )
    gain_error = optional(
        c.number(0, 0.2),
        "The rms error of a band's gain as a fraction, and that of its polarisation angle in "
        "degrees. They are fitted and marginalised. Default: none.",
        group="calibration",
        later=True,
    )
    angle_error = optional(c.number(0, 5), group="calibration", later=True)
    residual = optional(
        nested.residual,
        "For a map cleaned elsewhere: a spectrum file, or a power law such as {BB: 1.0e-4, "
        "slope: -0.5} of D_l in uK^2 at l = 80. The parameter A_residual scales it. With "
        "`simulations`, add in_simulations: true or false, to say whether they hold it.",
        with_product=True,
        later=True,
    )

    lensing_template = optional(
        c.maps,
        "A template of the lensing B modes, to subtract: Q and U in any format that `map` takes, "
        "or B coefficients in a FITS alm file. It is in the maps' units and frame, unless its "
        "header says otherwise.",
        later=True,
        heads="Delensing",
    )
    lensing_fwhm_arcmin = optional(
        c.LEVEL, "The template's beam. By default it has none, and no pixel window.", later=True
    )
    lensing_mask = optional(
        c.source, "Where the template is valid. Default: wherever it has values.", later=True
    )
    lensing_spectra = optional(
        c.source,
        "A text file of l, the D_l of the template's B modes, and the D_l of their cross-spectrum "
        "with the sky's lensing B modes, in uK^2 and with no beam.",
        later=True,
    )
    lensing_simulations = optional(
        nested.lensing_simulations,
        "In place of lensing_spectra, {templates: ..., skies: ...}: simulated templates, and in "
        "the same order the lensed skies that they came from, with no beam.",
        later=True,
    )
    lensing_error = defaulted(
        c.number(0, 1),
        0.1,
        "The rms of a Gaussian prior on the amplitude of that cross-spectrum, and on that of "
        "the template's own spectrum. Both are marginalised, and 0 fixes them.",
        later=True,
    )

    simulations = optional(
        c.maps,
        "Simulated maps of the fiducial sky with noise, given as `map` gives many maps. They "
        "set the bias and the covariance.",
        group="simulations",
        later=True,
        heads="Real instruments",
    )
    noise_simulations = optional(
        c.maps, "The same of noise alone.", group="simulations", later=True
    )
    shrinkage = defaulted(
        c.number(0, 1),
        0,
        "The share of the analytic correlations in the simulations' covariance.",
        later=True,
    )
    filter = optional(
        nested.filter_,
        "The linear filter that the maps went through: an observation matrix (.npz or .npy), "
        "a transfer function of power in l, {remove_m: 4}, {polynomial: 2}, or {pure_e: "
        "maps, pure_b: maps}. Give the noise of the unfiltered map, unless it has `noise: "
        "after`.",
        later=True,
    )

    fiducial = optional(
        c.path,
        "A spectrum file. Default: CAMB at `cosmology`, `fiducial_r` and the fixed nuisance "
        "parameters.",
        heads="Fiducial",
    )
    fiducial_format = optional(
        c.TEXT, 'What the file\'s header does not say, such as "l TT EE BB TE Dl uK".'
    )
    fiducial_r = defaulted(
        c.LEVEL,
        0,
        "The r of CAMB's fiducial. A likelihood starts from it and follows the data. `estimate` "
        "keeps one that you state, and otherwise follows the data too.",
    )
    fiducial_te = defaulted(
        c.SWITCH, True, "false sets TE and TB to zero in the fiducial, which splits T from E and B."
    )
    cosmology = optional(
        c.any_mapping("a mapping of CAMB parameters"),
        "Arguments of camb.set_params that differ from the Planck 2018 best fit.",
        with_product=True,
    )

    iterations = defaulted(
        c.COUNT, 0, "The most refreshes; 0 for none.", heads="Fiducial refresh, before sampling"
    )
    refresh = defaulted(
        c.choice("r", "smooth", "model"),
        "r",
        "r: the paper's r-hat. smooth: the paper's smoothing of the estimated spectra. "
        "model: the best fit of the sampled Cobaya model.",
    )
    refresh_tolerance = defaulted(
        c.LEVEL, 0.05, "Converged when a step would move the fiducial by fewer sigma than this."
    )
    smoothing_weights = defaulted(
        c.list_of(c.LEVEL, 2), [0.5, 7], "The smoothing weights at l = 2 and at lmax."
    )

    form = defaulted(
        c.choice("auto", "exact", "hybrid", "score", "hl", "gaussian"),
        "auto",
        "exact, hybrid, score, hl or gaussian. auto: the most exact one that is cheap.",
        with_product=True,
        heads="Likelihood",
    )
    exact_lmax = optional(
        c.MULTIPOLE,
        "The last multipole that the hybrid treats exactly. Default: chosen from the mask.",
        with_product=True,
        later=True,
    )
    spectra = optional(
        c.list_of(c.choice(*SPECTRA)),
        "The spectra that enter, such as [EE, BB], and their range [lowest l, highest l].",
        with_product=True,
    )
    ell_range = optional(c.list_of(c.MULTIPOLE, 2), with_product=True)
    nuisance = optional(
        c.roles(*NUISANCE),
        "This block's own name, or a fixed value, for A_lens, calibration, A_residual or "
        "pol_angle (degrees), such as {calibration: A_planck, pol_angle: 1.5}. Default: each "
        "acts under its own name, if `params` has it.",
        with_product=True,
        later=True,
    )

    route = defaulted(
        c.choice("auto", "dense", "harmonic", "pixel", "iterative"),
        "auto",
        "auto, harmonic, pixel, dense or iterative. harmonic and pixel invert a matrix, and give "
        "the same numbers; dense is the cheaper of the two. auto takes iterative where no matrix "
        "fits in memory, or where a likelihood, or an estimate on a small patch, would take over "
        "a minute and thrice as long. For a map that is downgraded or cleaned, it also does "
        "wherever the matrix would pass order 12,000.",
        heads="Running",
    )
    cache = defaulted(
        c.switch_or_path,
        True,
        "Folder for the products, or false. true: cobaya_eclipse in the user's cache folder.",
        with_product=True,
    )

    channels = optional(
        _channels,
        "In place of `map`: a list of maps, each with any of the options of its units, beam, "
        "noise, calibration and simulations, and with frequency_GHz, bandpass, split, or several. "
        "A split may have its own mask, and a band its foreground_map for simulated skies. An "
        "entry takes each option of the top level that its own do not contradict.",
        later=True,
        heads="Several maps",
    )


class MapTable(Values):
    """One map: an entry of `channels`, or the top level's `map` or `map2`."""

    map = JobTable.map
    map_columns = JobTable.map_columns
    units = JobTable.units
    fwhm_arcmin = JobTable.fwhm_arcmin
    beam = JobTable.beam
    beam_format = JobTable.beam_format
    noise_uK_arcmin = JobTable.noise_uK_arcmin
    noise_pol_uK_arcmin = JobTable.noise_pol_uK_arcmin
    noise_map = JobTable.noise_map
    noise_type = JobTable.noise_type
    noise_columns = JobTable.noise_columns
    noise_sigma0 = JobTable.noise_sigma0
    noise_knee = JobTable.noise_knee
    noise_slope = JobTable.noise_slope
    noise_covariance = JobTable.noise_covariance
    noise_ordering = JobTable.noise_ordering
    noise_units = JobTable.noise_units
    noise_spectrum = JobTable.noise_spectrum
    noise_spectrum_format = JobTable.noise_spectrum_format
    simulations = JobTable.simulations
    noise_simulations = JobTable.noise_simulations
    gain_error = JobTable.gain_error
    angle_error = JobTable.angle_error

    frequency_GHz = optional(
        c.number(1, 3000), "The band's frequency. With bandpass, where its flux units are quoted."
    )
    bandpass = optional(c.source, "A table of the response against frequency.")
    foreground_map = optional(c.source, "Q and U of this band's Galaxy, for simulated skies.")
    split = optional(
        c.label, "A name or a number. Maps of different splits have independent noise."
    )
    mask = optional(c.source, "This map's own mask, and that of its Q and U where it differs.")
    mask_pol = optional(c.source)
    filter = optional(
        nested.filter_,
        "This map's own transfer function or pure skies, written as at the top level. It replaces "
        "a transfer function there. Beside a matrix or a filter along the rings, a transfer "
        "function holds too, and pure skies are refused.",
    )


PER_MAP = {name: option for name, option in options_of(MapTable).items() if option.group}
ENTRY_ONLY = {name: option for name, option in options_of(MapTable).items() if not option.group}
# With `false`, a further map says that it lacks the top level's hit map or noise spectrum.
_OF_FURTHER_MAPS = {name: option.check for name, option in PER_MAP.items()} | dict.fromkeys(
    ("noise_map", "noise_spectrum"), c.source_or_false
)
_SECOND = (
    "A second map with independent noise. Its beam and its noise are those of the first map, "
    "unless an option of that group is set here. It needs simulations of its own."
)
OPTIONS = options_of(JobTable) | {
    f"{name}2": replace(
        option,
        name=f"{name}2",
        check=_OF_FURTHER_MAPS[name],
        help=_SECOND * (name == "map"),
        heads=None,
    )
    for name, option in PER_MAP.items()
    if option.group != "calibration"
}

# Keys of a block that concern Cobaya or the theory, and not the data.
NOT_DATA = {
    "class", "python_path", "params", "type", "speed", "stop_at_error", "version", "delay",
    "input_params", "output_params", "input_params_prefix", "output_params_prefix",
    "requires", "provides", "external", "renames", "packages_path", "input_hash", "theory_lmax",
    "own_params", "stated_options", "warnings",
}  # fmt: skip


def default_as_yaml(option: Option[object]) -> str:
    return "" if option.default is None else json.dumps(option.default).strip('"')


def defaults_yaml() -> str:
    """The defaults with their help, as Cobaya reads them and `cobaya-doc` prints them."""
    lines = []
    for option in OPTIONS.values():
        lines += ["", f"# --- {option.heads} ---"] if option.heads else []
        lines += [f"# {line}" for line in textwrap.wrap(option.help, 88)]
        lines.append(f"{option.name}: {default_as_yaml(option)}".strip())
    return "\n".join(lines) + "\n"
