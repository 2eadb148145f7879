"""HEALPix maps in any file, and arrays that stand in for them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from math import isqrt
from pathlib import Path
from typing import Any, Self

import ducc0
import numpy as np

from ..errors import EclipseError
from ..runtime.doubts import doubt
from .containers.fits import Extension
from .containers.part import Part
from .containers.reading import read_parts
from .labels import Word, parse_label
from .notes import note
from .opening import where_is
from .planes import Column, as_matrix, columns_of, with_stokes_of
from .tables.header import with_named_columns
from .text import parse_number

# The value with which HEALPix marks a pixel that has no data.
UNSEEN = -1.6375e30
# The last Nside whose 12 Nside^2 pixels can be numbered with signed 32-bit integers, among the
# powers of 2. One such map takes 6.4 GB.
LARGEST_NSIDE = 8192
_FRAMES = {"G": "Galactic", "C": "equatorial", "Q": "equatorial", "E": "ecliptic"}
# The values of these cards that are understood. Any other lays the pixels out in another way.
_LAYOUTS = {"PIXTYPE": ("", "HEALPIX"), "INDXSCHM": ("", "IMPLICIT", "EXPLICIT")}
# So many values of an array are read each time that its file is opened, or else one map. They take
# 240 MB in double precision. Fewer would open the file more often.
_VALUES_AT_ONCE = 3 * 10**7


@dataclass
class Source:
    """What the headers say of a file, or the shape of an array. Reads no data.

    Attributes
    ----------
    nested
        The ordering of the first part, which serves any other that states none.
    stated_convention, given_convention
        The sign of U by the header, and by the option.
    parts, pixel_lists
        The parts that hold its columns, and for each that covers only some of the sky, the array
        that lists its pixels.
    """

    origin: Path | np.ndarray
    option: str
    nside: int = 0
    nested: bool = False
    stated_convention: str | None = None
    given_convention: str | None = None
    frame: str | None = None
    columns: list[Column] = field(default_factory=list)
    parts: dict[int, Part] = field(default_factory=dict)
    pixel_lists: dict[int, int] = field(default_factory=dict)

    def __str__(self) -> str:
        return where_is(self.origin, self.option)

    @property
    def size(self) -> int:
        """How many values `read` gives for a column."""
        return 12 * self.nside**2

    @property
    def first(self) -> Part:
        return next(iter(self.parts.values()))

    def settle_cards(self, frame_of_axes: str | None = None) -> None:
        """Find the coordinates, and the sign of U by the first part that holds U."""
        stated = _frames(self.first) | ({"CTYPE1": frame_of_axes} if frame_of_axes else {})
        if len(set(stated.values())) > 1:
            raise EclipseError(f"{self} has a {' and a '.join(stated)} that differ. Correct one.")
        self.frame = next(iter(stated.values()), None)
        why = f"by {', '.join(stated)}" if stated else "so it is trusted"
        note(self, "frame", self.frame or "no frame stated", why)
        of_u = (self.parts[column.table] for column in self.columns if "U" in column.label.letters)
        self.stated_convention = next(of_u, self.first).convention or self.first.convention

    def as_noise(self) -> Self:
        """With (Stokes, Stokes) planes taken as one matrix, and not as several skies."""
        return replace(self, columns=as_matrix(self.columns))

    def require_sky(self, column: Column) -> None:
        """Refuse a column whose header says that it is no map of the sky."""
        part = self.parts[column.table]
        if part.says("WEIGHTED"):
            raise EclipseError(
                f"{self} has WEIGHTED = {part.card('WEIGHTED')}, so it holds the sky times its "
                "weights. Remove the weights, and write it again."
            )
        if part.says("ISWEIGHT"):
            raise EclipseError(
                f"{self} has ISWEIGHT = {part.card('ISWEIGHT')}, so it holds weights and no sky. "
                "Give it as noise_map, or name another extension."
            )

    def find(self, wanted: int | str, option: str) -> Column:
        """A column by its 1-based number, or its name in any case."""
        if isinstance(wanted, int):
            found = self.columns[wanted - 1 : wanted]
        else:
            found = [c for c in self.columns if c.name.upper() == wanted.upper()]
        if len(found) != 1:
            raise EclipseError(
                f"{self} has {len(found) or 'no'} columns {wanted!r}; it has "
                f"{self.listing()}. Set {option} to one name or number, counting from 1."
            )
        return found[0]

    def convention(self) -> tuple[str, str]:
        """COSMO or IAU, and the reason."""
        stated, given = self.stated_convention, self.given_convention
        if stated and given and stated != given:
            doubt(
                "%s is read as %s, as its header says, although pol_convention is %s. If the "
                "header is wrong, correct it: the option serves only files that do not say.",
                self,
                stated,
                given,
            )
        if stated:
            return stated, "by the header"
        return (given, "by pol_convention") if given else ("COSMO", "HEALPix's default")

    def sign(self, stokes: str) -> float:
        """What takes a Stokes parameter, or a product of two, to the COSMO convention."""
        return -1.0 if stokes.count("U") == 1 and self.convention()[0] == "IAU" else 1.0

    def listing(self) -> str:
        more = ", ..." if len(self.columns) > 9 else ""
        return ", ".join(repr(c.name) for c in self.columns[:9]) + more

    def read(self, columns: Sequence[Column]) -> Iterator[np.ndarray]:
        """Each map in float64, with NaN where there is no value. HEALPix ones are in RING order."""
        for table, run in groupby(columns, lambda column: column.table):
            # A table or a few planes at a time, so that a file of many maps is never all in memory.
            part, group = self.parts[table], list(run)
            step = (_VALUES_AT_ONCE // self.size or 1) if group[0].place else len(group)
            self._check_like_the_first(part, group)
            listed = [(self.pixel_lists[table], ())] if table in self.pixel_lists else []
            for start in range(0, len(group), step):
                loaded = part.load([(c.index, c.place) for c in group[start:][:step]] + listed)
                pixel = np.ravel(loaded.pop()) if listed else None
                yield from (self._arranged(part, raw, pixel) for raw in loaded)

    def _check_like_the_first(self, part: Part, columns: Sequence[Column]) -> None:
        """A later part has a header of its own. Only its ordering and units may differ."""
        has_u = any("U" in column.label.letters for column in columns)
        signs = {self.stated_convention or self.given_convention or "COSMO"}
        signs |= {part.convention} if has_u and part.convention else set()
        frames = {self.frame, *_frames(part).values()} - {None}
        for card, values in (("POLCCONV", signs), ("COORDSYS", frames)):
            if len(values) > 1:
                raise EclipseError(
                    f"{self} has extensions that differ in {card}. Name one, as in "
                    f'"{self.origin}[{part.index}]", or correct their headers.'
                )

    def on_healpix(self, maps: np.ndarray) -> np.ndarray:
        """The RING maps of T, of Q and U, or of all three, from those that were read."""
        return maps

    def place(self, pixel: int) -> str:
        """A RING pixel, as a message names it."""
        return f"RING pixel {pixel}"

    def _arranged(self, part: Part, raw: np.ndarray, pixel: np.ndarray | None) -> np.ndarray:
        values = with_gaps(part, raw)
        if pixel is not None:
            inside = pixel.min() >= 0 and pixel.max() < self.size and not (pixel % 1).any()
            if not inside or len(np.unique(pixel)) < len(pixel):
                raise EclipseError(
                    f"{self} lists a pixel twice, or outside Nside {self.nside}. Correct "
                    "its PIXEL column."
                )
            values, listed = np.full(self.size, np.nan), values
            values[pixel.astype(int)] = listed
        nested = part.ordering == "NESTED" if part.ordering else self.nested
        return values[ring_to_nest(self.nside)] if nested else values


def question_unused(source: Source, index: int) -> None:
    doubt(
        "%s has another map in its extension %d, which is not used. End the path in an extension, "
        "such as [%d], to pick one.",
        source,
        index,
        index,
    )


def with_gaps(part: Part, raw: np.ndarray) -> np.ndarray:
    """A flat copy in float64, with NaN for UNSEEN, for infinity and for the header's BAD_DATA."""
    values, blank = np.array(raw, float).ravel(), part.cards.get("BAD_DATA")
    values[~(np.abs(values) < 1e30)] = np.nan  # UNSEEN in any precision
    if isinstance(blank, int | float) and blank not in (0, UNSEEN):
        values[np.isclose(values, blank, rtol=1e-6, atol=0)] = np.nan
    return values


def ring_to_nest(nside: int) -> np.ndarray:
    """The NESTED index of each RING pixel."""
    base = ducc0.healpix.Healpix_Base(nside, "RING")
    return np.asarray(base.ring2nest(np.arange(12 * nside**2)))


def children(pixels: np.ndarray, low: int, high: int) -> np.ndarray:
    """The (pixels, parts) RING pixels that make up some of a lower Nside, which divides theirs."""
    coarse, fine = (ducc0.healpix.Healpix_Base(nside, "RING") for nside in (low, high))
    ratio = high // low
    within = np.column_stack(
        [*np.divmod(np.arange(ratio**2), ratio)[::-1], np.zeros(ratio**2, int)]
    )
    corners = coarse.pix2xyf(pixels).reshape(-1, 1, 3) * [ratio, ratio, 1]
    return np.asarray(fine.xyf2pix((corners + within).reshape(-1, 3))).reshape(-1, ratio**2)


def neighbour_pairs(nside: int, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Positions in `kept`, an ascending list of RING pixels, of those that share an edge."""
    around = ducc0.healpix.Healpix_Base(nside, "RING").neighbors(kept)[:, ::2]
    place = np.minimum(np.searchsorted(kept, around), len(kept) - 1)
    first, side = np.nonzero(kept[place] == around)
    return first, place[first, side]


def meridian_turn(here: np.ndarray, there: np.ndarray) -> np.ndarray:
    """The angle between the meridians at two (..., theta and phi), carried along a great circle.

    It is one of Napier's analogies. Q + iU turns by twice as much on its way from there to here.
    """
    half_gap, half_sum = ((there[..., 0] + sign * here[..., 0]) / 2 for sign in (-1, 1))
    along = np.tan((there[..., 1] - here[..., 1]) / 2)
    return np.asarray(2 * np.arctan(along * np.cos(half_sum) / np.cos(half_gap)))


def _nside_of(npix: int) -> int:
    nside = isqrt(npix // 12)
    return nside if 12 * nside**2 == npix else 0


def _stated_nside(part: Part) -> int:
    """That of the header, which is 0 if it has none."""
    stated = parse_number(part.card("NSIDE") or "0")
    if stated is None or stated < 0 or not stated.is_integer():
        raise EclipseError(f"{part.where} has NSIDE = {part.card('NSIDE')}. Give a whole number.")
    return int(stated)


def _pixel_list(part: Part) -> int | None:
    """The array that lists the pixels. Some whole maps claim EXPLICIT indices, and have none."""
    labels, first = [parse_label(array.name) for array in part.arrays], part.arrays[0]
    for i, label in enumerate(labels):
        if label.words == (Word.PIXEL,) and label.understood and not label.fields:
            return i
    if part.card("INDXSCHM").upper() != "EXPLICIT" or len(labels) < 2:
        return None
    is_map = labels[0].fields or labels[0].has(Word.MASK, Word.HITS, Word.OBSERVATIONS)
    is_whole = first.shape[-1] == 12 * _stated_nside(part) ** 2
    return None if is_map or (is_whole and first.kind == "f") else 0


def _length(part: Part) -> int:
    """That of the last axis of a part's last array of numbers, or 0."""
    return next((array.shape[-1] for array in reversed(part.arrays) if array.is_real), 0)


def is_image(part: Part) -> bool:
    """Whether a part is a picture: by its WCS, or as a FITS image with no card of HEALPix's."""
    if not part.arrays:
        return False
    is_bare = isinstance(part, Extension) and part.is_image and not part.card("NSIDE", "ORDERING")
    return is_bare or ("CTYPE1" in part.cards and len(part.arrays[0].shape) > 1)


def _nside_of_part(part: Part) -> int:
    """It is 0 for a part that holds no HEALPix map."""
    if not _length(part) or is_image(part) or any(len(array.shape) > 3 for array in part.arrays):
        return 0
    if holds_alm(part):
        return 0
    stated = _stated_nside(part)
    nside = (0 if _pixel_list(part) is None else stated) or _nside_of(_length(part))
    return nside * (stated in (0, nside))


def _check_layout(part: Part) -> None:
    for card, known in _LAYOUTS.items():
        if part.card(card).upper() not in known:
            raise EclipseError(
                f"{part.where} has {card} = {part.card(card)}, a layout of pixels that cannot be "
                "read. Write it as an ordinary map, with healpy.write_map."
            )


def holds_alm(part: Part) -> bool:
    """Whether a part is a table of harmonic coefficients, by the names that HEALPix gives them."""
    names = [array.name.lower() for array in part.arrays]
    return (
        len(names) >= 3
        and names[0].startswith("index")
        and "real" in names[1]
        and "imag" in names[2]
    )


def no_map(where: str, parts: Sequence[Part]) -> EclipseError:
    """Why none of these parts is a HEALPix map."""
    if any(map(holds_alm, parts)):
        return EclipseError(
            f"{where} holds harmonic coefficients, and no map. Make one with healpy.alm2map, or if "
            "they are of lensing B modes, give them as lensing_template."
        )
    part = next(filter(_length, map(with_named_columns, parts)), None)
    if part is None:
        return EclipseError(
            f"{where} holds no HEALPix table, or is truncated. Copy or write it again."
        )
    _check_layout(part)
    if is_image(part):
        return EclipseError(
            f"{where} holds an image of shape {part.arrays[0].shape}, such as a projected map, and "
            "no HEALPix table. Reproject it to HEALPix, and write it with healpy.write_map."
        )
    if part.format == "FITS" or part.card("NSIDE"):
        return EclipseError(
            f"{where} holds {_length(part)} values for NSIDE = {part.card('NSIDE') or 'unknown'}, "
            "which is no HEALPix map. Give a whole map, or a partial one with a PIXEL column."
        )
    return EclipseError(
        f"{where} has shape {part.arrays[0].shape}. Give (pixels), (Stokes, pixels) or "
        "(maps, Stokes, pixels), with 12 Nside^2 pixels; or for CAR, pixell's array with its WCS."
    )


def _frames(part: Part) -> dict[str, str]:
    """The coordinates that a header states, by the card that does."""
    texts = {key: part.card(key).upper() for key in ("COORDSYS", "SKYCOORD", "COORDREF")}
    equatorial = ("EQ", "ICRS", "FK5", "J2000")
    letters = {key: "C" if text.startswith(equatorial) else text[:1] for key, text in texts.items()}
    return {key: _FRAMES[letter] for key, letter in letters.items() if letter in _FRAMES}


def _take(source: Source, part: Part) -> None:
    """Add a part's maps. One that states no unit has that of the first part's header."""
    _check_layout(part)
    table, listed = part.index or 0, _pixel_list(part)
    source.parts[table] = part
    if listed is not None:
        source.pixel_lists[table] = listed
    unit, length = source.first.card("BUNIT", "UNITS"), _length(part)
    columns = [
        column
        for i, array in enumerate(part.arrays)
        if i != listed and array.is_real and array.shape[-1] == length
        for column in columns_of(part, i, 1, unit)
    ]
    source.columns += with_stokes_of(part, columns)


def _settle_ordering(source: Source, given: str | None) -> None:
    """Only an array in memory is RING without a word, as healpy's are."""
    stated, kind = source.first.ordering, source.first.format
    if not (stated or given) and kind != "array":
        unsaid = "does not say whether it is RING or NESTED"
        if kind == "FITS":
            raise EclipseError(f"{source} {unsaid}. Set `ordering`, or ORDERING in its header.")
        doubt("%s is a %s file that %s, and is read as RING. Set `ordering`.", source, kind, unsaid)
    if stated and given and stated != given:
        doubt(
            "%s is read as %s, as its header says, although `ordering` is %s. If the header is "
            "wrong, correct it: the option serves only files that do not say.",
            source,
            stated,
            given,
        )
    source.nested = (stated or given) == "NESTED"
    why = "by the header" if stated else "by `ordering`" if given else "the default of arrays"
    note(source, "ordering", "NESTED" if source.nested else "RING", why)


def from_parts(
    origin: Path | np.ndarray, option: str, parts: Sequence[Part], ordering: str | None
) -> Source | None:
    """An input's first HEALPix maps, and all later ones of their Nside. None if it has none."""
    source = Source(origin, option)
    for part in map(with_named_columns, parts):
        nside = _nside_of_part(part)
        if nside and source.nside in (0, nside):
            source.nside = nside
            _take(source, part)
    if not source.columns:
        return None
    if source.first.index is not None:
        why = "the first HEALPix table" if parts[1:] else "the only one, or as the path asks"
        note(source, "extension", f"extension {source.first.index}, Nside {source.nside}", why)
    source.settle_cards()
    _settle_ordering(source, ordering)
    nested = source.nested or any(part.ordering == "NESTED" for part in source.parts.values())
    if source.nside > LARGEST_NSIDE or (nested and source.nside.bit_count() != 1):
        raise EclipseError(
            f"{source} has Nside {source.nside}. Use at most {LARGEST_NSIDE}, and a power "
            "of 2 if it is NESTED."
        )
    return source


def describe(origin: Path | np.ndarray, option: str, ordering: str | None = None) -> Source:
    """Inspect a source that must be HEALPix. `ordering` serves where no header says."""
    parts = read_parts(origin, option)
    if source := from_parts(origin, option, parts, ordering):
        return source
    raise no_map(where_is(origin, option), parts)


def check_same_sky(sources: Sequence[Source], nside: int | None = None) -> str | None:
    """Refuse sources in different frames, or not at `nside`. Returns the frame."""
    for source in sources:
        if nside not in (None, source.nside):
            raise EclipseError(
                f"{source} has Nside {source.nside}, but the map has Nside {nside}. Bring "
                "them to one Nside, for instance with `cobaya-eclipse prepare`."
                + " One of lensing B modes goes in lensing_template."
                * (source.option == "templates")
            )
    framed = [source for source in sources if source.frame]
    for source in framed[1:]:
        if source.frame != framed[0].frame:
            raise EclipseError(
                f"{source} is in {source.frame} coordinates, but {framed[0]} is in "
                f"{framed[0].frame} coordinates. Rotate one of them."
            )
    return framed[0].frame if framed else None


def table_hdu(
    columns: dict[str, np.ndarray], unit: str | None, frame: str | None, **cards: Any
) -> Any:
    """A RING table of full-sky maps. NaN becomes UNSEEN."""
    from astropy.io import fits

    hdu = fits.BinTableHDU.from_columns(
        [
            fits.Column(name, "D", unit, array=np.where(np.isnan(values), UNSEEN, values))
            for name, values in columns.items()
        ]
    )
    npix = hdu.header["NAXIS2"]
    hdu.header.update(
        PIXTYPE="HEALPIX",
        ORDERING="RING",
        NSIDE=_nside_of(npix),
        FIRSTPIX=0,
        LASTPIX=npix - 1,
        INDXSCHM="IMPLICIT",
        OBJECT="FULLSKY",
        POLCCONV="COSMO",
        **cards,
    )
    if frame:
        hdu.header["COORDSYS"] = next(k for k, name in _FRAMES.items() if name == frame)
    return hdu


def write_tables(path: Path, tables: Iterator[Any] | Sequence[Any]) -> None:
    """Write tables one by one, holding none longer than that takes."""
    from astropy.io import fits

    fits.PrimaryHDU().writeto(path, overwrite=True)
    for hdu in tables:
        fits.append(path, hdu.data, hdu.header, verify=False)
