"""Temperature units, as headers and users spell them."""

import re

from ..errors import EclipseError

T_CMB_UK = 2.7255e6
_SCALES = {"k": 1e6, "mk": 1e3, "uk": 1.0, "nk": 1e-3}
_UNSAID = {"", "unknown", "none", "na", "null", "undefined"}


def _squeeze(text: str) -> str:
    text = re.sub(r"\\?mu|micro|[\u00b5\u03bc]", "u", text.lower().replace("\u00b2", "2"))
    text = text.replace("milli", "m").replace("nano", "n").replace("kelvin", "k")
    return re.sub(r"t?cmb|thermo(dynamic)?|[\s_,.(){}\[\]^*$]", "", text)


def parse(text: str, power: int = 1) -> float | None:
    """One of this unit in uK, or None. The text may be that unit to `power`."""
    squeezed = _squeeze(text)
    endings = {1: "", 2: "(2)?", -2: "(-2)?"}[power]
    if power == -2:
        squeezed = re.sub(r"^1/(\w+)2$", r"\1", squeezed)
    match = re.fullmatch(f"([mun]?k){endings}", squeezed)
    return _SCALES[match[1]] if match else None


def resolve(header: str, given: str | None, option: str, where: str, power: int = 1) -> float:
    """The factor to uK^power, from a header and an option that must agree."""
    from_option = None if given is None else parse(given, power)
    if given is not None and from_option is None:
        raise EclipseError(f"{option}: unknown units {given!r}. Use uK, mK or K.")
    from_header = parse(header, power)
    if from_header is None and _squeeze(header).replace("/", "") not in _UNSAID:
        raise EclipseError(
            f"{where} has the unknown units {header!r}. Convert it to thermodynamic K, mK "
            "or uK, and write that in its header."
        )
    scale = from_header or from_option
    if scale is None:
        raise EclipseError(f"{where} states no units. Set {option} to uK, mK or K.")
    if from_option not in (None, scale):
        raise EclipseError(
            f"{where} is in {header!r}, but {option} says {given!r}. Remove {option}, or "
            "correct the header."
        )
    return scale**power
