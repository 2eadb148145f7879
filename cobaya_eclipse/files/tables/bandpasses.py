"""Bandpass tables: which column is the axis, which the response, and on what scale."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from ...errors import EclipseError
from ...runtime.doubts import doubt
from ..bandpass import Band, TabulatedBand
from ..labels import Label, Word, parse_label
from ..notes import note
from ..text import multipole_column
from .header import column_labels
from .reading import Table, read_only_table
from .spectral_axis import GHZ, axis_unit, planck_band, quantity_in, units_in

_NAME_THEM = 'name the columns above the rows, as in "# frequency [GHz]  transmission  error"'
# A spectrometer's noise takes a measured response below zero, but by less than this share of its
# peak, and by less than this share of its area. Levels in dB lie further down.
_MOST_NEGATIVE = 0.5
# In GHz. These bands of Planck's instrument model are LFI's, as are radiometers such as 27M.
_LFI_BANDS, _LFI_RADIOMETER = (30, 44, 70), re.compile(r"(?i)BANDPASS_(LFI)?(1[89]|2[0-8])[MS]")
# An unnamed column that stays under this share of the response is taken for its uncertainty.
_LARGEST_UNCERTAINTY = 0.3
# Two columns are one band, perhaps scaled or rounded, if their centres agree to this fraction.
_SAME_CENTRE = 1e-3


def _role(label: Label) -> str:
    """What a label says that its column is, or nothing if it is not understood."""
    if label.is_uncertainty or label.is_row_number or label.has(Word.FLAG, Word.MASK):
        return "other"
    if label.starts_with(Word.BAND) and label.has_only(Word.BAND, Word.NAME) and not label.number:
        return "band"
    quantity = quantity_in(label)
    if label.has(Word.RESPONSE, Word.TRANSFER) or (label.has(Word.BANDPASS) and not quantity):
        # That of the air or the optics is one factor of a band, and serves if no other is named.
        return "likely response" if label.has(Word.OPTICS, Word.BEAM) else "response"
    if quantity or units_in(label.name or label.text):
        return "axis"
    loose = label.has(Word.GAIN, Word.WEIGHT) or label.name.upper() == "T"
    return "likely response" if loose or Word.DECIBEL in label.anywhere else ""


def _is_monotonic(column: np.ndarray) -> bool:
    steps = np.diff(column[column > 0])
    return bool(len(steps) and ((steps > 0).all() or (steps < 0).all()))


def _roles(values: np.ndarray, labels: Sequence[Label]) -> list[str]:
    """Rows may be in any order. But a later column that runs both ways, as tau(nu), is no axis."""
    roles = [_role(label) for label in labels]
    in_order = [_is_monotonic(column) for column in values.T]
    return [
        ""
        if role == "axis" and i and not in_order[i] and (in_order[0] or roles[0] == "axis")
        else role
        for i, role in enumerate(roles)
    ]


def _score(values: np.ndarray, labels: Sequence[Label]) -> int:
    """A title such as "Bandpass GHz" is told from labels by where it would put the axis."""
    roles = _roles(values, labels)
    known, unknown = len(roles) - roles.count(""), roles.count("")
    responses = sum(role.endswith("response") for role in roles)
    if "axis" in roles:
        return known + 1 if responses or unknown or "band" in roles else 0
    if unknown != 1 or responses != 1:
        return 0
    return known if _is_monotonic(values[:, roles.index("")]) else 0


def _axis_by_values(values: np.ndarray, unnamed: list[int]) -> tuple[int, list[int]]:
    """The first column that runs one way and is no row number, and the columns that are left."""
    first, *rest = unnamed
    counts = multipole_column(values[:, [first]]) is not None
    if counts and rest[1:] and _is_monotonic(values[:, rest[0]]):
        is_frequency = values[0, first] > 1 and values[:, rest[0]].max() <= 1
        first, *rest = unnamed if is_frequency else rest
    elif rest and not _is_monotonic(values[:, first]) and _is_monotonic(values[:, rest[0]]):
        first, rest = rest[0], [first, *rest[1:]]
    return first, rest


def _is_another_band(
    axis: np.ndarray, response: np.ndarray, other: np.ndarray, named: bool
) -> bool:
    """Whether a further column is neither the same band, nor its uncertainty or its flags."""
    response, other = (
        np.abs(np.nan_to_num(values, posinf=0, neginf=0)) for values in (response, other)
    )
    is_flag = (other == other.round()).all() and (response != response.round()).any()
    is_small = other.max() < _LARGEST_UNCERTAINTY * response.max()
    if not np.ptp(other) or not response.any() or (not named and (is_flag or is_small)):
        return False
    centre = np.average(axis, weights=response)
    return bool(abs(np.average(axis, weights=other) - centre) > _SAME_CENTRE * abs(centre))


def _columns(table: Table, labels: Sequence[Label]) -> tuple[int, int]:
    """The columns of the axis and of the response."""
    values, roles = table.values, _roles(table.values, labels)

    def having(role: str) -> list[int]:
        return [i for i, own in enumerate(roles) if own == role]

    axes, unnamed = having("axis"), having("")
    if not axes and unnamed:
        axis, unnamed = _axis_by_values(values, unnamed)
        axes = [axis]
    named = having("response") or having("likely response")
    varying = [
        i for i in (*named, *having("likely response")) if np.ptp(np.nan_to_num(values[:, i]))
    ]
    named = [i for i in named if i in varying] or varying or named
    named = [i for i in named if Word.RAYLEIGH_JEANS not in labels[i].anywhere] or named
    # A column called "band" is the response if nothing else is, and else says whose row it is.
    responses = named or unnamed or having("band")
    if not axes or not responses:
        raise EclipseError(
            f"{table.where} is no bandpass: it lacks a column of frequencies or of transmission. "
            f"Give both, and {_NAME_THEM}."
        )
    axis, response = axes[0], responses[0]
    rivals = [
        i
        for i in [*responses[1:], *(i for i in unnamed if i < response)]
        if _is_another_band(values[:, axis], values[:, response], values[:, i], i in named)
    ]
    rivals += [i for i in having("band") if i != response and np.ptp(values[:, i])]
    if rivals:
        listed = ", ".join(labels[i].text or str(i + 1) for i in sorted([response, *rivals]))
        raise EclipseError(
            f"{table.where} may hold several bands, in its columns {listed}. Give a table of this "
            f"band alone; or, if it is one, {_NAME_THEM}."
        )
    return axis, response


def _linear_response(table: Table, column: int, label: Label) -> tuple[np.ndarray, bool]:
    """The response on a linear scale, and whether the table has it in decibels.

    Negative values are the noise of the measurement, and cancel its positive half, so they stay.
    A comment on dB counts only where the values cannot be linear.
    """
    response = table.values[:, column]
    if label.has(Word.LOSS, Word.LOGARITHM):
        raise EclipseError(
            f"{table.where} has the column {label.text!r}, which is no transmission. Give the "
            "share that passes, linear or in dB."
        )
    above, below = (np.fmax(sign * response, 0) for sign in (1, -1))
    is_negative = any(size(below) > _MOST_NEGATIVE * size(above) for size in (np.max, np.sum))
    in_prose = Word.DECIBEL in parse_label("\n".join(table.header)).anywhere
    decibels = Word.DECIBEL in label.anywhere or bool(in_prose and below.max() > above.max())
    if decibels:
        with np.errstate(over="ignore"):
            response = 10 ** (response / 10)
    table.require_finite(response[:, None], [column])
    if not decibels and (is_negative or not response.any()):
        raise EclipseError(
            f"{table.where} is no bandpass: column {column + 1} is negative or zero. Give a linear "
            'transmission, or name the column "transmission [dB]".'
        )
    if in_prose and not decibels and response.max() > 1:
        doubt("%s speaks of dB, but is read as linear. If not, put [dB] in its label.", table.where)
    return response, decibels


def _is_to_temperature(table: Table, label: Label, like_lfi: bool) -> bool:
    """Whether a response is one to Rayleigh-Jeans temperature, as those of Planck's LFI are.

    `like_lfi` says that the table gives GHz as WAVENUMBER, as only LFI does.
    """
    kinds = {Word.RAYLEIGH_JEANS, Word.RADIANCE}
    if len(stated := kinds & label.anywhere) == 1:
        return Word.RAYLEIGH_JEANS in stated
    if planck_band(table) in _LFI_BANDS or _LFI_RADIOMETER.match(table.part.name):
        return True
    spoken = kinds & parse_label("\n".join([*table.header, label.text])).anywhere
    if stated or spoken == {Word.RAYLEIGH_JEANS} or (like_lfi and not spoken):
        doubt(
            "%s %s Rayleigh-Jeans temperatures, but is read as a response to spectral radiance. "
            'Name its column "response_RJ" or "response_radiance".',
            table.where,
            "speaks of" if spoken else "is laid out as LFI's, which are responses to",
        )
    return False


def _check_measurable(band: Band, where: str) -> None:
    """Noise in the wings may outweigh a band, since its integrals grow as a power of frequency."""
    if band.is_measurable:
        return
    raise EclipseError(
        f"{where} is no bandpass: its integral over positive frequencies is not positive. Cut off "
        "the wings that hold only noise."
    )


def _read_bandpass(origin: Path | np.ndarray, option: str, nominal: float | None) -> Band:
    table = read_only_table(
        origin,
        option,
        "bandpass",
        lambda candidate: {"axis", "response"} <= {_role(parse_label(n)) for n in candidate.names},
    )
    where, labels = table.where, column_labels(table, partial(_score, table.values))
    axis, column = _columns(table, labels)
    table.require_finite(table.values[:, [axis]], [axis])
    response, decibels = _linear_response(table, column, labels[column])
    unit, why = axis_unit(table, labels[axis], table.values[:, axis], response, nominal)
    rows = np.unique(np.transpose([unit.in_ghz(table.values[:, axis]), response]), axis=0)
    frequency, response = np.ascontiguousarray(rows[rows[:, 0] > 0].T)
    if (repeated := frequency[1:][np.diff(frequency) == 0]).size:
        raise EclipseError(
            f"{where} is no bandpass: it repeats the frequency {repeated[0]:g} GHz. Give one band, "
            f"with each frequency once, and {_NAME_THEM}."
        )
    like_lfi = unit == GHZ and labels[axis].has(Word.WAVENUMBER)
    to_temperature = _is_to_temperature(table, labels[column], like_lfi)
    if to_temperature:  # the radiance of a Rayleigh-Jeans temperature grows as nu^2
        response = response * (frequency[response.argmax()] / frequency) ** 2
    band = TabulatedBand(frequency, response, nominal)
    _check_measurable(band, where)
    taken = f"{unit.name} in column {axis + 1}, the response{' in dB' * decibels} in {column + 1}"
    note(where, "columns", taken, why)
    source = "Rayleigh-Jeans temperature" if to_temperature else "spectral radiance"
    note(where, "band", f"a response to {source}, centred on {band.centre:.1f} GHz", "as measured")
    return band


def read_band(
    frequency: float | None, origin: Path | np.ndarray | None, option: str
) -> Band | None:
    """A map's band, from its options frequency_GHz and bandpass. `option` labels the second."""
    if frequency is not None:
        use = "the band" if origin is None else "where flux units are quoted"
        note(option.replace("bandpass", "frequency_GHz"), "frequency", f"{frequency:g} GHz", use)
    if origin is not None:
        return _read_bandpass(origin, option, frequency)
    return None if frequency is None else Band(np.array([frequency]), np.ones(1))
