"""Units of temperature and of flux, as headers and users spell them."""

import math
import re
import warnings

from ..errors import EclipseError
from ..runtime.doubts import doubt
from .bandpass import Band
from .notes import note

# The CMB's mean temperature, which turns a dimensionless dT / T into uK.
T_CMB_UK = 2.7255e6
_SCALES = {"k": 1e6, "mk": 1e3, "uk": 1.0, "nk": 1e-3}
_UNSAID = {"", "unknown", "none", "na", "null", "undefined"}
RAYLEIGH_JEANS = r"(?i:[_ ,]*\{?(?:rj|antenna|brightness|rayleigh.?jeans)\}?)"
_FLUX = re.compile(
    r"(?i)(mega|kilo|[mk]?)(?:jy|janskys?)"
    r"(?:\s*(?:/|per)\s*(?:sr|sterad(?:ian)?)|[\s.*]*sr\s*(?:\^|\*\*)?(?:-1|\(-1\)|\{-1\}))"
)
_IN_MEGAJANSKY = {"mega": 1.0, "m": 1.0, "kilo": 1e-3, "k": 1e-3, "": 1e-6}
_SUPERSCRIPTS = str.maketrans("\u207b\u00b9\u00b2", "-12")


def _squeeze(text: str) -> str:
    text = re.sub(r"\\?mu|micro|[\u00b5\u03bc]", "u", text.lower())
    text = text.replace("milli", "m").replace("nano", "n").replace("kelvin", "k")
    return re.sub(r"t?cmb|thermo(dynamic)?|[\s_,.(){}\[\]^*$]", "", text)


def _by_astropy(text: str, power: int, target: str) -> float | None:
    """One of a unit in `target`, for one with a factor or a fraction, such as `1e-12 K2`."""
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
            return float(float(factor) * unit.to(units.Unit(target) ** power)) ** (1 / power)
    except (ValueError, TypeError, ZeroDivisionError):
        return None


def _temperature(text: str, power: int) -> float | None:
    squeezed = _squeeze(text)
    endings = {1: "", 2: "(2)?", -2: "(-2)?"}[power]
    if power == -2:
        squeezed = re.sub(r"^1?/(\w+)2$", r"\1", squeezed)
    match = re.fullmatch(f"([mun]?k){endings}", squeezed)
    if match:
        return _SCALES[match[1]]
    return _by_astropy(text, power, "uK") or _by_astropy(text, 1, "uK")


def _flux(text: str, power: int) -> float | None:
    """One of this unit in MJy/sr. Headers in one case throughout mean mega by mjy and MJY."""
    if match := _FLUX.search(text):
        prefix = 1e-9 if match[0].startswith("mJy") else _IN_MEGAJANSKY[match[1].lower()]
        return prefix * (_temperature(_FLUX.sub("uK", text), power) or 0) or None
    return _by_astropy(text, power, "MJy / sr") or _by_astropy(text, 1, "MJy / sr")


def parse(text: str, power: int = 1, band: Band | None = None) -> float | None:
    """One of this unit in uK_CMB, or None. The text may be that unit to `power`.

    Rayleigh-Jeans temperatures and fluxes are known only in a band.
    """
    text = text.translate(_SUPERSCRIPTS)
    if (temperature := _temperature(text, power)) or band is None:
        return temperature
    if flux := _flux(text, power):
        return flux * band.megajansky
    kelvin = _temperature(re.sub(RAYLEIGH_JEANS, "", text), power)
    return kelvin and kelvin * band.rayleigh_jeans


def needs_band(text: str) -> bool:
    """Whether a unit is a Rayleigh-Jeans temperature or a flux."""
    return bool(re.search(rf"{RAYLEIGH_JEANS}|(?i:jy|jansky)", text))


def is_unsaid(header: str) -> bool:
    return _squeeze(header).replace("/", "") in _UNSAID


def _is_bare_kelvin(header: str, power: int = 1) -> bool:
    """Whether a unit is a temperature, and does not say if that is thermodynamic."""
    return bool(parse(header, power)) and not re.search(r"(?i)cmb|thermo", header)


def like_the_map(header: str, map_units: str | None) -> str | None:
    """What a map's `units` add to the header of another sky in its band: all, or which kelvin."""
    if is_unsaid(header):
        return map_units
    is_rayleigh_jeans = re.search(RAYLEIGH_JEANS, map_units or "") and _is_bare_kelvin(header)
    return f"{header}_RJ" if is_rayleigh_jeans else None


def question_kelvin(header: str, map_units: str | None, where: str, mend: str, power: int) -> None:
    """Warn of a bare kelvin, read as thermodynamic, beside a map in Rayleigh-Jeans units."""
    if re.search(RAYLEIGH_JEANS, map_units or "") and _is_bare_kelvin(header, power):
        doubt(
            "%s is in %r, which is read as thermodynamic although the map is in %s. Say which it "
            "is in %s.",
            where,
            header,
            map_units,
            mend,
        )


def of_template(header: str, map_units: str, where: str) -> float:
    """One unit of a template in uK. It serves every band, so its unit must not depend on one."""
    if needs_band(unit := map_units if is_unsaid(header) else header):
        raise EclipseError(
            f"{where} is in {unit}, which depends on the band, and its finite template_widths "
            "make its units matter. Convert it to uK_CMB, and write that in its header."
        )
    question_kelvin(header, map_units, where, "its header", 1)
    return parse(header) or resolve(header, map_units, "units", where)


def _unknown(header: str, where: str, power: int, band: Band | None) -> EclipseError:
    kinds = {2: "variance or covariance", -2: "inverse_variance or inverse_covariance"}
    for other, kind in kinds.items():
        if other != power and parse(header, other, band):
            return EclipseError(
                f"{where} is in {header!r}, the units of a {kind.split()[0].replace('_', ' ')}. "
                f"If it is noise, set noise_type to {kind}; if not, pick other columns."
            )
    if _by_astropy(header.translate(_SUPERSCRIPTS), -1, "uK"):
        return EclipseError(
            f"{where} is in {header!r}, the units of a map that is still weighted by its inverse "
            "variance. Divide it by the weights, and write it again."
        )
    return EclipseError(
        f"{where} has the unknown units {header!r}. Convert it to thermodynamic K, mK or uK, "
        "and write that in its header. In `channels`, a frequency converts RJ and MJy/sr."
    )


def resolve(
    header: str,
    given: str | None,
    option: str,
    where: str,
    power: int = 1,
    band: Band | None = None,
    map_units: str | None = None,
) -> float:
    """The factor to uK_CMB^power, from a header and an option that must agree.

    For noise, `map_units` is the option `units` of its map.
    """
    if given is None:
        question_kelvin(header, map_units, where, option, power)
    from_option = None if given is None else parse(given, power, band)
    if given is not None and from_option is None:
        raise EclipseError(
            f"{option}: unknown units {given!r}. Use uK, mK or K; or, in a channel with a "
            "frequency, uK_RJ or MJy/sr."
        )
    from_header = parse(header, power, band)
    if from_header is None and not is_unsaid(header):
        raise _unknown(header, where, power, band)
    scale = from_header or from_option
    if scale is None:
        raise EclipseError(f"{where} states no units. Set {option} to uK, mK or K.")
    if (
        band
        and from_option
        and math.isclose(from_option, scale * band.rayleigh_jeans)
        and _is_bare_kelvin(header, power)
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
