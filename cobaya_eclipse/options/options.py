"""The checked options of one job, and those of each of its maps."""

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from pathlib import Path

import numpy as np

from ..errors import EclipseError
from .checks import Given, SparseMatrix, checked, split_extension, unknown
from .inheritance import DESCRIBES, beyond_groups, in_untouched_groups, inherited
from .nested import FilterOptions
from .table import ENTRY_ONLY, OPTIONS, PER_MAP, JobTable, MapTable

_ON_PIXELS = {"matrix", "remove_m", "polynomial"}
_MAY_BE_EMPTY = ("cosmology", "nuisance", "foregrounds")


@dataclass(frozen=True, eq=False)
class MapOptions(MapTable):
    """One map with its beam and its noise, under the names of the top level.

    Attributes
    ----------
    labels
        The names of its own options, as the user writes them.
    borrowed
        The top level's formats and units that are applied to a file of this map's own.
    partial
        The top level's beams and noises that hold beside this map's own options of their group.
        An entry of `channels` takes them, and `map2` does not.
    """

    labels: Mapping[str, str]
    borrowed: Sequence[str] = ()
    partial: Sequence[str] = ()

    def label(self, name: str) -> str:
        """The name under which the user gave an option, or would."""
        return self.labels.get(name, name)

    @property
    def harmonic_filter(self) -> FilterOptions:
        """The keys of its own `filter`, if that is a transfer function or pure skies."""
        own = self.filter or {}
        return own if "transfer" in own or "pure_b" in own else {}

    def without_borrowed(self) -> "MapOptions":
        return replace(self, values={**self.values, **dict.fromkeys(self.borrowed)}, borrowed=())


@dataclass(frozen=True, eq=False)
class Options(JobTable):
    """Every option, as a typed attribute. `stated` are those that the user wrote."""

    stated: frozenset[str] = frozenset()

    @classmethod
    def of(cls, given: Mapping[str, object]) -> "Options":
        """Check what the user gave. An option set to null takes its default."""
        values = {name: option.default for name, option in OPTIONS.items()}
        for name, value in given.items():
            if name not in OPTIONS:
                raise unknown("option", name, OPTIONS)
            if value is not None:
                values[name] = checked(name, value, OPTIONS[name].check)
        options = cls(values, frozenset(n for n, value in given.items() if value is not None))
        options._check_combinations()
        options._check_channels()
        options._check_own_filters()
        options._check_lensing()
        return options

    @property
    def changed(self) -> list[str]:
        """The options that are not at their default."""
        return [
            name
            for name, value in self.values.items()
            if value is not None
            and (OPTIONS[name].default is None or value != OPTIONS[name].default)
        ]

    def spellings(self) -> Iterator["Options"]:
        """These options, and those that Cobaya would record as these: it writes {} as null."""
        null = [name for name in _MAY_BE_EMPTY if self.values[name] is None]
        yield self
        for count in range(1, len(null) + 1):
            for names in combinations(null, count):
                spelt = replace(self, values={**self.values, **{name: {} for name in names}})
                vars(spelt)["hashes"] = self.hashes  # the files are not read again
                yield spelt

    @property
    def filtering(self) -> FilterOptions:
        """The keys of the `filter` that all maps share, which are none if there is none."""
        first = self.maps[0]
        return self.filter or ({} if first.harmonic_filter else first.filter or {})

    def filter_of(self, own: MapOptions) -> tuple[FilterOptions, str]:
        """A map's own transfer function or pure skies, or else the shared filter, with its name."""
        if own.harmonic_filter:
            return own.harmonic_filter, own.label("filter")
        return self.filtering, "filter"

    def _check_own_filters(self) -> None:
        shared = [self.filter] if self.filter else [map_options.filter for map_options in self.maps]
        for own in (own for own in self.maps if own.filter):
            label = own.label("filter")
            if "matrix" in (own.filter or {}):
                raise EclipseError(
                    f"{label} is an observation matrix, and a map cannot have one of its own. "
                    "Splits of one band can share one at the top level. Otherwise give each entry "
                    "its transfer function or its pure skies, with `simulations`."
                )
            if "pure_b" in own.harmonic_filter and set(self.filtering) & _ON_PIXELS:
                raise EclipseError(
                    f"{label} has pure skies, which show all that the map went through. The top "
                    "level's filter would then count twice. Keep one."
                )
            if own.harmonic_filter and "pure_b" in self.filtering:
                raise EclipseError(f"{label} cannot follow the top level's pure skies. Keep one.")
            if not own.harmonic_filter and any(
                other_filter != own.filter for other_filter in shared
            ):
                raise EclipseError(
                    f"{label} acts along the rings, and so must be the same for all maps. Put it "
                    "at the top level, or give each entry its transfer function or its pure skies."
                )

    def _check_combinations(self) -> None:
        if self.product is not None:
            if idle := [name for name in self.changed if not OPTIONS[name].with_product]:
                raise EclipseError(
                    f"{', '.join(idle)} cannot change a saved product. Remove that, or "
                    "give `map` in place of `product`."
                )
        elif self.values["map2"] is None and (idle := [n for n in self.changed if n.endswith("2")]):
            raise EclipseError(f"{idle[0]} describes map2, which is not set. Set map2.")
        for name in ("simulations", "noise_simulations") if self.values["map2"] is not None else ():
            if (self.values[name] is None) != (self.values[name + "2"] is None):
                raise EclipseError(
                    f"map and map2 have independent noise, so each needs its own simulations. Give "
                    f"both {name} and {name}2."
                )
        if self.fiducial is not None and "in_simulations" in (self.residual or {}):
            raise EclipseError(
                "residual: in_simulations does not apply with a `fiducial` file, whose sky the "
                "simulations must hold. Remove it, and add any residual of theirs to that file."
            )
        if self.fiducial is not None and self.fiducial_r:
            raise EclipseError("fiducial_r does not apply to a fiducial file. Keep one.")

    def _check_lensing(self) -> None:
        given = [name for name in self.changed if name.startswith("lensing_")]
        described = {"lensing_spectra", "lensing_simulations"} & set(given)
        if given and self.lensing_template is None:
            raise EclipseError(f"{given[0]} describes lensing_template, which is not set. Set it.")
        if given and self.fields == "T":
            raise EclipseError("lensing_template is of B modes, which fields: T lacks. Remove it.")
        if given and len(described) != 1:
            raise EclipseError(
                "lensing_template needs one description: lensing_spectra or lensing_simulations. "
                f"{'Keep' if described else 'Give'} one."
            )

    def _check_channels(self) -> None:
        if self.channels is None:
            if self.foregrounds:
                raise EclipseError(
                    "foregrounds needs `channels` at several frequencies. Give those."
                )
            return
        if idle := [name for name in ("map", "map2") if self.values[name] is not None]:
            raise EclipseError(f"channels takes the place of {idle[0]}. Keep one.")
        if idle := [
            n for n in ("simulations", "noise_simulations") if self.values[n] and self.channels[1:]
        ]:
            raise EclipseError(
                f"With several channels each needs its own {idle[0]}. Move them there."
            )

    def _map_with(self, given: Mapping[str, object], label: str, entry: bool = False) -> MapOptions:
        """A map with these options of its own. `label` turns an option's name into the user's."""
        own, top = (
            {name: setting for name, setting in given.items() if setting is not None},
            self.values,
        )
        taken = inherited(own, top) if entry else in_untouched_groups(own, top)
        values: dict[str, object] = dict.fromkeys([*PER_MAP, *ENTRY_ONLY])
        values |= {name: top[name] for name in taken}
        values |= {name: setting for name, setting in own.items() if setting is not False}
        groups = {PER_MAP[name].group for name in own if name in PER_MAP}
        mine = {name for name in PER_MAP if PER_MAP[name].group in groups} - taken
        mine |= {"simulations", "noise_simulations"} - taken
        labels = {name: label.format(name) for name in (*mine, *ENTRY_ONLY, "map") if label}
        borrowed = [name for name in DESCRIBES if name in taken and DESCRIBES[name] & set(own)]
        return MapOptions(values, labels, borrowed, beyond_groups(own, top))

    @cached_property
    def maps(self) -> list[MapOptions]:
        """The job's maps. `map2` and the options ending in 2 write a list of two."""
        if self.channels is not None:
            entries = enumerate(self.channels, 1)
            return [
                self._map_with(entry, f"channels[{i}].{{}}", entry=True) for i, entry in entries
            ]
        first = self._map_with({}, "")
        if self.values["map2"] is None:
            return [first]
        return [
            first,
            self._map_with({name: self.values.get(name + "2") for name in PER_MAP}, "{}2"),
        ]

    def _sources(self) -> Iterator[tuple[str, Given]]:
        def within(value: object) -> Iterator[Given]:
            if isinstance(value, Path):
                yield split_extension(value)[0]
            elif isinstance(value, np.ndarray):
                yield value
            elif isinstance(value, SparseMatrix):
                yield from (getattr(value.tocsr(), part) for part in ("data", "indices", "indptr"))
            elif isinstance(value, list | dict):
                for item in value.values() if isinstance(value, dict) else value:
                    yield from within(item)

        for name, value in self.values.items():
            if name not in ("cache", "cosmology"):
                yield from ((name, source) for source in within(value))

    @property
    def files(self) -> list[Path]:
        return [source for _, source in self._sources() if isinstance(source, Path)]

    @cached_property
    def hashes(self) -> dict[str, list[str]]:
        """The SHA-256 of every input, by option. An unreadable one has none."""
        hashes: dict[str, list[str]] = {}
        for name, source in self._sources():
            if isinstance(source, np.ndarray):
                found = hashlib.sha256(np.ascontiguousarray(source).data)
                if (wcs := getattr(source, "wcs", None)) is not None:  # pixell's place on the sky
                    found.update(f"{source.shape} {wcs.to_header_string()}".encode())
                digest = found.hexdigest()
            else:
                try:
                    with open(source, "rb") as file:
                        digest = hashlib.file_digest(file, "sha256").hexdigest()
                except OSError:
                    digest = "unreadable"
            hashes.setdefault(name, []).append(digest)
        return hashes

    def record(self) -> dict[str, object]:
        """The options as plain data, which JSON can hold."""

        def plain(value: object) -> object:
            if isinstance(value, np.ndarray):
                return f"array of shape {value.shape}"
            return dict(value) if isinstance(value, Mapping) else str(value)

        return dict(json.loads(json.dumps(self.values, default=plain)))
