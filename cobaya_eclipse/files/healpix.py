"""HEALPix tables in FITS files, and arrays that stand in for them."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from math import isqrt, prod
from pathlib import Path
from typing import Any

import ducc0
import numpy as np

from ..errors import EclipseError
from ..runtime.doubts import doubt
from .notes import note
from .opening import extensions, is_image, is_table, open_fits, where_is
from .plain_table import PlainTable

UNSEEN = -1.6375e30
LARGEST_NSIDE = 8192
_FRAMES = {"G": "Galactic", "C": "equatorial", "Q": "equatorial", "E": "ecliptic"}
_CARDS = (
    "ORDERING", "COORDSYS", "SKYCOORD", "POLCCONV", "POLCONV", "BUNIT", "UNITS",
    "SIGMA0", "SIGMA0_I", "SIGMA0_T", "SIGMA0_P",
)  # fmt: skip


class ImageError(EclipseError):
    """A file holds an image where a HEALPix table was looked for."""


@dataclass(frozen=True)
class Column:
    """One map of a source. `table` and `index` say where it is."""

    name: str
    unit: str
    table: int
    index: int


@dataclass
class Source:
    """What the headers say of a file, or the shape of an array. Reads no data.

    `stated_convention` is the sign of U by the header, and `given_convention` that by the option.
    """

    origin: Path | np.ndarray
    option: str
    nside: int = 0
    nested: bool = False
    partial: bool = False
    stated_convention: str | None = None
    given_convention: str | None = None
    frame: str | None = None
    columns: list[Column] = field(default_factory=list)
    cards: dict[str, str] = field(default_factory=dict)
    plain: dict[int, PlainTable | None] = field(default_factory=dict)
    blanks: dict[int, object] = field(default_factory=dict)  # BAD_DATA of each table

    def __str__(self) -> str:
        return where_is(self.origin, self.option)

    @property
    def size(self) -> int:
        """How many values `read` gives for a column."""
        return 12 * self.nside**2

    def take_cards(self, *headers: Any) -> None:
        for header in headers:
            self.cards |= {key: str(header[key]).strip() for key in _CARDS if header.get(key)}

    def settle_cards(self, frame_of_axes: str | None = None) -> None:
        """Find the coordinates and the sign of U."""
        cards = self.cards
        frames = {key: _frame(cards[key]) for key in ("COORDSYS", "SKYCOORD") if key in cards}
        stated = {
            key: frame for key, frame in (frames | {"CTYPE1": frame_of_axes}).items() if frame
        }
        if len(set(stated.values())) > 1:
            raise EclipseError(f"{self} has a {' and a '.join(stated)} that differ. Correct one.")
        self.frame = next(iter(stated.values()), None)
        why = f"by {', '.join(stated)}" if stated else "so it is trusted"
        note(self, "frame", self.frame or "no frame stated", why)
        convention = cards.get("POLCCONV", cards.get("POLCONV", "")).upper()
        if convention not in ("COSMO", "IAU", ""):
            raise EclipseError(f"{self} has POLCCONV = {convention!r}. Set it to COSMO or IAU.")
        self.stated_convention = convention or None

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
        """Full-sky RING maps in float64, with NaN where there is no value."""
        if isinstance(self.origin, np.ndarray):
            rows = self.origin.reshape(-1, self.origin.shape[-1])
            yield from (self._tidy(rows[column.index], None) for column in columns)
            return
        for table, group in groupby(columns, lambda column: column.table):
            # One table at a time, so that a file of many maps is never all in memory.
            blank = self.blanks[table]
            if plain := self.plain[table]:
                raw = plain.columns(self.origin, self.option)
                yield from (self._tidy(raw[c.index], None, blank) for c in group)
                continue
            with open_fits(self.origin, self.option) as hdus:
                hdu = hdus[table]
                keys = [f"TTYPE{i + 1}" for i in range(hdu.header["TFIELDS"])]
                if len({hdu.header.get(key) for key in keys} - {None, ""}) < len(keys):
                    hdu.header.update({key: key for key in keys})  # astropy needs unique names
                pixel = np.ravel(hdu.data.field(0)).astype(int) if self.partial else None
                maps = [self._tidy(hdu.data.field(c.index), pixel, blank) for c in group]
            yield from maps

    def on_healpix(self, maps: np.ndarray) -> np.ndarray:
        """The RING maps of T, of Q and U, or of all three, from those that were read."""
        return maps

    def place(self, pixel: int) -> str:
        """A RING pixel, as a message names it."""
        return f"RING pixel {pixel}"

    def _tidy(self, raw: np.ndarray, pixel: np.ndarray | None, blank: object = None) -> np.ndarray:
        values, npix = np.array(raw, float).ravel(), 12 * self.nside**2
        values[~(np.abs(values) < 1e30)] = np.nan  # UNSEEN in any precision, and infinity
        if isinstance(blank, int | float) and blank not in (0, UNSEEN):
            values[np.isclose(values, blank, rtol=1e-6, atol=0)] = np.nan
        if pixel is not None:
            inside = len(pixel) and pixel.min() >= 0 and pixel.max() < npix
            if not inside or len(np.unique(pixel)) < len(pixel):
                raise EclipseError(
                    f"{self} lists a pixel twice, or outside Nside {self.nside}. Correct "
                    "its PIXEL column."
                )
            values, listed = np.full(npix, np.nan), values
            values[pixel] = listed
        if self.nested:
            values = values[ring_to_nest(self.nside)]
        return values


def ring_to_nest(nside: int) -> np.ndarray:
    """The NESTED index of each RING pixel."""
    base = ducc0.healpix.Healpix_Base(nside, "RING")
    return np.asarray(base.ring2nest(np.arange(12 * nside**2)))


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


def columns_of(
    shape: tuple[int, ...], unit: str = "", table: int = 0, names: Sequence[str] | None = None
) -> list[Column]:
    """The maps of an array whose axes before the pixels are (), (Stokes,) or (skies, Stokes)."""
    each = shape[-1] if shape else 1
    names = names or {1: "T", 2: "QU", 3: "TQU", 6: ("II", "IQ", "IU", "QQ", "QU", "UU")}.get(each)
    return [
        Column(
            names[i % each] + str(i // each + 1) * (len(shape) > 1) if names else "row",
            unit,
            table,
            i,
        )
        for i in range(prod(shape))
    ]


def _nside_of(npix: int) -> int:
    nside = isqrt(npix // 12)
    return nside if 12 * nside**2 == npix else 0


def _describe_array(source: Source, array: np.ndarray) -> None:
    source.nside = _nside_of(array.shape[-1]) if 1 <= array.ndim <= 3 else 0
    if not source.nside or not array.size:
        raise EclipseError(
            f"{source} has shape {array.shape}. Give (pixels), (Stokes, pixels) or "
            "(maps, Stokes, pixels), with 12 Nside^2 pixels; or for CAR, pixell's array with its "
            "WCS."
        )
    source.columns = columns_of(array.shape[:-1])


def _table_shape(header: Any, primary: Any) -> tuple[int, int, int, bool]:
    """A table's Nside (0 if it is no map), the one stated, its length, and if it is partial."""
    repeat = re.match(r"\s*(\d*)", str(header[f"TFORM{header['TFIELDS']}"]))
    length = header["NAXIS2"] * int(repeat[1] if repeat and repeat[1] else 1)
    partial = str(header.get("INDXSCHM", "")).strip().upper() == "EXPLICIT"
    partial = partial or str(header.get("TTYPE1", "")).strip().upper() == "PIXEL"
    stated = int(header.get("NSIDE", primary.get("NSIDE", 0)))
    nside = (stated if partial else 0) or _nside_of(length)
    return nside * (stated in (0, nside)), stated, length, partial


def _no_map(source: Source, chosen: list[tuple[int, Any]], primary: Any) -> EclipseError:
    if images := [hdu for _, hdu in chosen if is_image(hdu)]:
        return ImageError(
            f"{source} holds an image of shape {images[0].shape}, such as a projected map, and no "
            "HEALPix table. Reproject it to HEALPix, and write it with healpy.write_map."
        )
    if tables := [hdu for _, hdu in chosen if is_table(hdu)]:
        _, stated, length, _ = _table_shape(tables[0].header, primary)
        return EclipseError(
            f"{source} holds {length} values for NSIDE = {stated or 'unknown'}, which is no "
            "HEALPix map. Give a whole map, or a partial one with a PIXEL column."
        )
    return EclipseError(
        f"{source} holds no HEALPix table, or is truncated. Copy or write it again."
    )


def _describe_file(source: Source, path: Path) -> None:
    """Fill in a source from its first HEALPix table, and from those that match it."""
    with open_fits(path, source.option) as hdus:
        chosen, primary = extensions(path, source.option, hdus), hdus[0].header
        for table, hdu in chosen:
            header = hdu.header
            nside, _, _, partial = (
                _table_shape(header, primary) if is_table(hdu) else (0, 0, 0, False)
            )
            if nside and not source.nside:
                source.nside, source.partial = nside, partial
                source.take_cards(primary, header)
                why = "as the path asks" if len(chosen) == 1 else "the first HEALPix table"
                note(source, "extension", f"extension {table}, Nside {nside}", why)
            if not nside or (nside, partial) != (source.nside, source.partial):
                continue
            source.plain[table] = None if partial else PlainTable.of(hdu)
            source.blanks[table] = header.get("BAD_DATA")
            first = 0 if "TUNIT0" in header else 1  # TOAST numbers its units from 0
            shared = source.cards.get("BUNIT") or source.cards.get("UNITS", "")
            for i in range(int(partial), header["TFIELDS"]):
                name = str(header.get(f"TTYPE{i + 1}", "")).strip()
                unit = header.get(f"TUNIT{i + 1}") or header.get(f"TUNIT{i + first}") or shared
                source.columns.append(Column(name, str(unit), table, i))
        if not source.columns:
            raise _no_map(source, chosen, primary)
    source.settle_cards()


def _frame(text: str) -> str | None:
    text = text.upper()
    return _FRAMES.get("C" if text.startswith(("EQ", "ICRS", "FK5", "J2000")) else text[:1])


def describe(origin: Path | np.ndarray, option: str, ordering: str | None = None) -> Source:
    """Inspect a source. `ordering` serves where no header says; arrays default to RING."""
    source = Source(origin, option)
    if isinstance(origin, np.ndarray):
        _describe_array(source, origin)
        stated, why = ordering or "RING", "by `ordering`" if ordering else "the default of arrays"
    else:
        _describe_file(source, origin)
        stated = source.cards.get("ORDERING", ordering or "").upper()
        why = "by the header" if "ORDERING" in source.cards else "by `ordering`"
    if not stated.startswith(("RING", "NEST")):
        raise EclipseError(
            f"{source} does not say whether it is RING or NESTED. Set `ordering`, or "
            "ORDERING in its header."
        )
    if ordering and ordering[:4] != stated[:4]:
        doubt(
            "%s is read as %s, as its header says, although `ordering` is %s. If the header is "
            "wrong, correct it: the option serves only files that do not say.",
            source,
            stated,
            ordering,
        )
    source.nested = stated.startswith("NEST")
    note(source, "ordering", "NESTED" if source.nested else "RING", why)
    if source.nside > LARGEST_NSIDE or (source.nested and source.nside.bit_count() != 1):
        raise EclipseError(
            f"{source} has Nside {source.nside}. Use at most {LARGEST_NSIDE}, and a power "
            "of 2 if it is NESTED."
        )
    return source


def check_same_sky(sources: Sequence[Source], nside: int | None = None) -> str | None:
    """Refuse sources in different frames, or not at `nside`. Returns the frame."""
    for source in sources:
        if nside not in (None, source.nside):
            raise EclipseError(
                f"{source} has Nside {source.nside}, but the map has Nside {nside}. Bring "
                "them to one Nside, for instance with `cobaya-eclipse prepare`."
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
