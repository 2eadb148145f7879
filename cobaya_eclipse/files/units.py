"""Temperature units, as headers and users spell them."""

import math
import re
import warnings

from ..errors import EclipseError
from .bandpass import Band
from .notes import note

T_CMB_UK = 2.7255e6
_SCALES = {"k": 1e6, "mk": 1e3, "uk": 1.0, "nk": 1e-3}
_UNSAID = {"", "unknown", "none", "na", "null", "undefined"}


def _squeeze(text: str) -> str:
    text = re.sub(r"\\?mu|micro|[\u00b5\u03bc]", "u", text.lower().replace("\u00b2", "2"))
    text = text.replace("milli", "m").replace("nano", "n").replace("kelvin", "k")
    return re.sub(r"t?cmb|thermo(dynamic)?|[\s_,.(){}\[\]^*$]", "", text)


def _by_astropy(text: str, power: int) -> float | None:
    """For units with a factor or a fraction, such as `1.0 1 / K2` or `1e-12 K2`."""
    if not re.search(r"\d", text) or len(text) > 60:
        return None
    from astropy import units

    text = re.sub(r"(?i)[_ ,]*\{?(t?cmb|thermo(dynamic)?)\}?", "", text)
    lead = re.match(r"\s*\d[\d.]*(e[-+]?\d+)?(?=\s+[^/\s])", text)  # as a Quantity prints
    factor, text = (lead[0], text[lead.end() :]) if lead else (1, text)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            unit = units.Unit(re.sub(r"\\?mu|micro|\u03bc", "u", text).strip())
            return float(float(factor) * unit.to(units.uK**power)) ** (1 / power)
    except (ValueError, TypeError, ZeroDivisionError):
        return None


def parse(text: str, power: int = 1) -> float | None:
    """One of this unit in uK, or None. The text may be that unit to `power`."""
    squeezed = _squeeze(text)
    endings = {1: "", 2: "(2)?", -2: "(-2)?"}[power]
    if power == -2:
        squeezed = re.sub(r"^1?/(\w+)2$", r"\1", squeezed)
    match = re.fullmatch(f"([mun]?k){endings}", squeezed)
    return _SCALES[match[1]] if match else _by_astropy(text, power) or _by_astropy(text, 1)


def _unknown(header: str, where: str, power: int) -> EclipseError:
    kinds = {2: "variance or covariance", -2: "inverse_variance or inverse_covariance"}
    for other, kind in kinds.items():
        if other != power and parse(header, other):
            return EclipseError(
                f"{where} is in {header!r}, the units of a {kind.split()[0].replace('_', ' ')}. "
                f"If it is noise, set noise_type to {kind}; if not, pick other columns."
            )
    return EclipseError(
        f"{where} has the unknown units {header!r}. Convert it to thermodynamic K, mK or uK, "
        "and write that in its header. In `channels`, a frequency converts RJ and MJy/sr."
    )


def _in_band(text: str, power: int, band: Band | None) -> float | None:
    """`parse`, which with a band also knows Rayleigh-Jeans temperatures and MJy/sr."""
    if band is None:
        return parse(text, power)
    flux, count = re.subn(r"(?i)mjy\s*(/\s*sr|sr\s*\^?-1)", "uK", text)
    if count:
        return (parse(flux, power) or 0) * band.megajansky or None
    plain, count = re.subn(r"(?i)[_ ,]*\{?(rj|antenna|rayleigh.?jeans)\}?", "", text)
    return (parse(plain, power) or 0) * (band.rayleigh_jeans if count else 1) or None


def resolve(
    header: str,
    given: str | None,
    option: str,
    where: str,
    power: int = 1,
    band: Band | None = None,
) -> float:
    """The factor to uK_CMB^power, from a header and an option that must agree."""
    from_option = None if given is None else _in_band(given, power, band)
    if given is not None and from_option is None:
        raise EclipseError(
            f"{option}: unknown units {given!r}. Use uK, mK or K; or, in a channel with a "
            "frequency, uK_RJ or MJy/sr."
        )
    from_header = _in_band(header, power, band)
    if from_header is None and _squeeze(header).replace("/", "") not in _UNSAID:
        raise _unknown(header, where, power)
    scale = from_header or from_option
    if scale is None:
        raise EclipseError(f"{where} states no units. Set {option} to uK, mK or K.")
    if (
        band
        and from_option
        and math.isclose(from_option, scale * band.rayleigh_jeans)
        and "cmb" not in header.lower()
    ):
        scale = from_option  # a bare K does not say which temperature it is
    if from_option and not math.isclose(from_option, scale):
        raise EclipseError(
            f"{where} is in {header!r}, but {option} says {given!r}. Remove {option}, or "
            "correct the header."
        )
    note(
        where,
        "units",
        str(header if from_header else given),
        "by the header" if from_header else f"by {option}",
    )
    return scale**power
