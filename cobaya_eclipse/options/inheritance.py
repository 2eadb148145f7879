"""Which of the top level's options a further map takes over."""

from collections.abc import Mapping

from .table import PER_MAP

_LEVELS = {"noise_uK_arcmin", "noise_pol_uK_arcmin"}
_PIXEL_NOISE = {*_LEVELS, "noise_sigma0", "noise_map", "noise_covariance"}
# The options that say how to read a file, each with the options that can name that file.
DESCRIBES = {
    "beam_format": {"beam"},
    "noise_columns": {"noise_map"},
    "noise_units": {"noise_map", "noise_covariance"},
    "noise_ordering": {"noise_covariance"},
    "noise_spectrum_format": {"noise_spectrum"},
}


def _contradicted(own: Mapping[str, object], top: Mapping[str, object]) -> set[str]:
    """The top level's options that cannot hold beside these of a map's own."""
    names = {"beam"} if "fwhm_arcmin" in own else {"fwhm_arcmin"} if "beam" in own else set()
    hits = own.get("noise_type", top["noise_type"]) == "hits" and own.get("noise_map") is not False
    if "noise_covariance" in own:
        matrix = top["noise_map"] is None and str(top["noise_type"]).endswith("covariance")
        return (
            names
            | _PIXEL_NOISE
            | {"noise_knee", "noise_slope"}
            | (set() if matrix else {"noise_type"})
        )
    if _PIXEL_NOISE & set(own):
        names.add("noise_covariance")
    if "noise_sigma0" in own:
        names |= _LEVELS
    if _LEVELS & set(own):
        names |= {"noise_sigma0"} if hits else {"noise_sigma0", "noise_map"}
    elif own.get("noise_map") is False:
        names.add("noise_sigma0")
    elif not hits and {"noise_map", "noise_type"} & set(own):
        names |= {*_LEVELS, "noise_sigma0"}
    # Without T, the top level's level for Q and U would leave the map's own nothing to do.
    if "noise_uK_arcmin" in own and top["fields"] != "TEB":
        names.add("noise_pol_uK_arcmin")
    return names


def inherited(own: Mapping[str, object], top: Mapping[str, object]) -> set[str]:
    """The options that an entry of `channels` takes: each, unless its own contradict it."""
    names = {name for name in PER_MAP if top[name] is not None}
    names -= {*own, *_contradicted(own, top)}
    files = names | {name for name, value in own.items() if value is not False}
    described = DESCRIBES | {"noise_type": {"noise_map", "noise_covariance"}}
    if "noise_sigma0" in files:
        del described["noise_units"]
    return {name for name in names if name not in described or described[name] & files}


def in_untouched_groups(own: Mapping[str, object], top: Mapping[str, object]) -> set[str]:
    """The options that `map2` takes: the first map's beam or noise, where it gives none of that."""
    touched = {PER_MAP[name].group for name in own if name in PER_MAP}
    return {
        name for name in PER_MAP if top[name] is not None and PER_MAP[name].group not in touched
    }


def beyond_groups(own: Mapping[str, object], top: Mapping[str, object]) -> list[str]:
    """The beams and noises that `inherited` gives a map, and `in_untouched_groups` does not."""
    names = inherited(own, top) - in_untouched_groups(own, top) - {*DESCRIBES, "noise_type"}
    if "noise_map" in own or (_LEVELS & set(own) and top["fields"] != "TEB"):
        names -= {*_LEVELS, "noise_sigma0"}
    return sorted(
        name for name in names if PER_MAP[name].group not in ("simulations", "calibration")
    )
