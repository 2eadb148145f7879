"""The unit of a bandpass's axis, from its label, the header's prose and the nominal frequency."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import constants

from ...errors import EclipseError
from ...runtime.doubts import doubt
from ..labels import Label, Word, parse_label
from .reading import Table

# In GHz, as for the option frequency_GHz.
_LOWEST, _HIGHEST = 1.0, 3000.0
# Planck's LFI calls its GHz WAVENUMBER, so in its range that name does not settle the unit.
# Hardly a CMB band lies below it, where the bands of 30 to 600 GHz fall in 1/cm.
_LFI_GHZ = (20.0, 90.0)
# A band reaches as far as this share of its peak, and a nominal frequency this factor further.
_EDGE, _MARGIN = 0.1, 1.1
_LIGHT = constants.c / 1e9  # in m GHz
# "353 GHz" names a band, and "converted from cm^-1" a unit that the table no longer has.
_REMARK = re.compile(r"(?i)((?<![\w^*/.-])\d[\d.]*(-[\d.]+)?[ _-]?|\b(from|per)\s+)$")


@dataclass(frozen=True)
class Unit:
    """`one_ghz` is the value that a frequency of 1 GHz has in it."""

    name: str
    quantity: str
    one_ghz: float
    spelling: str

    def in_ghz(self, values: np.ndarray) -> np.ndarray:
        if self.quantity != "wavelength":
            return values / self.one_ghz
        return np.asarray(self.one_ghz / np.where(values > 0, values, np.inf))


def _inverse(length: str) -> str:
    power = "(?:\\^|\\*\\*)?[{(]?[-\u2212\u207b][1\u00b9]"
    return rf"(?:1\s*/\s*|inv(?:erse)?[ _]?|per[ _]|i){length}|{length}(?:\s*{power}|_?inv|_1)"


GHZ = Unit("GHz", "frequency", 1.0, "ghz|gigahertz")
HZ = Unit("Hz", "frequency", 1e9, "hz|hertz")
_PER_CM = Unit("1/cm", "wavenumber", 0.01 / _LIGHT, _inverse("cm") + "|kaysers?")
# Each takes its spellings out of a text before the next looks, so 1/cm is not cm too.
_UNITS = (
    GHZ,
    HZ,
    Unit("kHz", "frequency", 1e6, "khz|kilohertz"),
    Unit("MHz", "frequency", 1e3, "mhz|megahertz"),
    Unit("THz", "frequency", 1e-3, "thz|terahertz"),
    _PER_CM,
    Unit("1/mm", "wavenumber", 0.001 / _LIGHT, _inverse("mm")),
    Unit("1/m", "wavenumber", 1 / _LIGHT, _inverse("m")),
    Unit("um", "wavelength", 1e6 * _LIGHT, "[u\u00b5\u03bc]m|mu[ $]*m|micro(?:n|met[er]{2})s?"),
    Unit("mm", "wavelength", 1e3 * _LIGHT, "mm|millimet[er]{2}s?"),
    Unit("cm", "wavelength", 1e2 * _LIGHT, "cm|centimet[er]{2}s?"),
    Unit("nm", "wavelength", 1e9 * _LIGHT, "nm|nanomet[er]{2}s?"),
    Unit("Angstrom", "wavelength", 1e10 * _LIGHT, "angstroms?|aa|\u00e5"),
    Unit("m", "wavelength", _LIGHT, "m|met[er]{2}s?"),
)
_QUANTITIES = {
    Word.WAVENUMBER: "wavenumber",
    Word.WAVELENGTH: "wavelength",
    Word.FREQUENCY: "frequency",
}
# What these stand for at the start of a label. With a number, as in f150, they name a band.
_SYMBOLS = {Word.K: "wavenumber", Word.WINDOW: "wavelength", Word.F: "frequency"}


def units_in(text: str) -> list[Unit]:
    """The units that a text states, apart from those of numbers within it."""
    text, stated = re.sub(r"(?<=[a-z])(?=[GMT]Hz)", " ", text), []
    for unit in _UNITS:
        spelling = re.compile(rf"(?i)(?<![a-z])(?:{unit.spelling})(?![a-z])")
        if any(not _REMARK.search(text[: match.start()]) for match in spelling.finditer(text)):
            stated.append(unit)
        text = spelling.sub(" ", text)
    return stated


def quantity_in(label: Label) -> str | None:
    """Whether a label names a wavenumber, a wavelength or a frequency."""
    named = [name for word, name in _QUANTITIES.items() if label.has(word)]
    is_symbol = not label.number and label.name.upper() != "W"  # which may be a weight
    named += [name for word, name in _SYMBOLS.items() if is_symbol and label.starts_with(word)]
    return named[0] if named else None


def _units_in_prose(header: Sequence[str], quantity: str | None) -> list[Unit]:
    """A length counts only straight after the word wavelength: bands are "mm-wave" too."""
    text = "\n".join(header)
    lengths = re.findall(r"(?i)(?:wavelengths?|lambda)\W+(?:(?:is|are|in|units|of)\W+)*(\S+)", text)
    stated = [unit for unit in units_in(text) if unit.quantity != "wavelength"]
    stated += units_in("\n".join(lengths))
    fitting = [unit for unit in stated if unit.quantity == quantity]
    return list(dict.fromkeys(fitting or (stated if quantity != "wavelength" else [])))


def _usual_units(quantity: str | None, peak: float, nominal: float | None) -> list[Unit]:
    """The units that an axis may have if nothing states one."""
    if quantity == "wavelength":
        return [unit for unit in _UNITS if unit.quantity == quantity]
    if quantity == "wavenumber":
        return [_PER_CM, GHZ] if nominal or _LFI_GHZ[0] < peak < _LFI_GHZ[1] else [_PER_CM]
    others = [unit for unit in _UNITS if unit.quantity == "frequency"] + [_PER_CM]
    return others if nominal else [GHZ, HZ]


def planck_band(table: Table) -> float | None:
    """The frequency in the name of an extension of Planck's RIMO, such as BANDPASS_F353."""
    match = re.match(r"BANDPASS_F?(\d{3})(?!\d)", table.part.name.upper())
    return float(match[1]) if match else None


def axis_unit(
    table: Table, label: Label, axis: np.ndarray, response: np.ndarray, frequency: float | None
) -> tuple[Unit, str]:
    """The one unit that the header, the values and the option frequency_GHz allow, and why."""
    where, peak = table.where, axis[[response.argmax()]]
    nominal, prose = frequency or planck_band(table), " ".join(table.header)

    def possible(units: Sequence[Unit]) -> list[Unit]:
        return [unit for unit in units if _LOWEST <= unit.in_ghz(peak)[0] <= _HIGHEST]

    def edges(unit: Unit) -> tuple[float, float]:
        inside = unit.in_ghz(axis[response >= _EDGE * response.max()])
        return inside.min(), inside.max()

    quantity = quantity_in(label)
    is_length = quantity in (None, "wavelength")  # else a length is a misspelt inverse
    stated = [unit for unit in units_in(label.text) if is_length or unit.quantity != "wavelength"]
    stated = stated or possible(_units_in_prose(table.header, quantity))
    if not (stated or label.text or re.search(r"(?i)freq|hz", prose)):
        spoken = parse_label(prose).anywhere
        quantity = next((name for word, name in _QUANTITIES.items() if word in spoken), None)
    units = possible(stated or _usual_units(quantity, peak[0], nominal))
    why = "by the header" if stated else "by the values"
    if stated and not units and stated[0] in (GHZ, HZ):
        units, stated, why = possible([GHZ, HZ]), [], "by the values"
    if not units:
        unit_name = f" {stated[0].name}" if stated else ""
        raise EclipseError(
            f"{where} is no bandpass: it peaks at {peak[0]:g}{unit_name}, "
            f"outside {_LOWEST:g} to {_HIGHEST:g} GHz. Give columns of GHz and of transmission, or "
            'name the unit above the rows, as in "# frequency [THz]  transmission".'
        )
    if nominal:
        near = [u for u in units if edges(u)[0] / _MARGIN <= nominal <= edges(u)[1] * _MARGIN]
        if not near:
            source = "frequency_GHz" if frequency else "its extension's name"
            raise EclipseError(
                f"{where}, read in {units[0].name}, passes {edges(units[0])[0]:.4g} to "
                f"{edges(units[0])[1]:.4g} GHz, but {source} says {nominal:g} GHz. Correct that, "
                "or the file and its unit."
            )
        units, why = near, why if stated else "by the nominal frequency"
    if len(units) > 1:
        readings = " or ".join(f"{u.in_ghz(peak)[0]:.4g} GHz (from {u.name})" for u in units)
        raise EclipseError(
            f"{where} does not settle the unit of its axis, so it may peak at {readings}. Set "
            "frequency_GHz beside it, or put the unit in brackets after that column's name."
        )
    overruled = not stated and (label.unit or units_in(label.text))
    maybe_wavenumbers = not stated and units == [GHZ] and peak[0] < _LFI_GHZ[0]
    if not nominal and (overruled or maybe_wavenumbers):
        doubt(
            "%s is read in %s, which its header does not confirm, and so peaks at %.4g GHz. Name "
            "the unit in brackets after the column's name, or set frequency_GHz beside it.",
            where,
            units[0].name,
            units[0].in_ghz(peak)[0],
        )
    return units[0], why
