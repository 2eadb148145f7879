"""The model that a product was made for, which holds for its reader unless that states another."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..options.options import Options
from ..options.table import OPTIONS
from ..runtime.doubts import doubt
from ..runtime.progress import headline
from ..sky.model import SkyModel

# The options that pass from a product's author to its reader.
_KEPT = ("spectra", "ell_range", "bin_weights", "cosmology", "form")


@dataclass(frozen=True)
class Author:
    """The input of the `estimate` that wrote the product at `path`.

    Attributes
    ----------
    options
        As plain data.
    fixed, free
        The nuisance parameters: the values of the fixed ones, and the sampled ones.
    """

    path: Path
    options: Mapping[str, Any]
    fixed: Mapping[str, float]
    free: tuple[str, ...]

    def _report_override(self, name: str, now: str, then: object) -> None:
        headline(
            "product: %s was made with %s: %s, which this input overrides with %s.",
            *(self.path, name, json.dumps(then), now),
        )

    def kept(self, reader: Options) -> dict[str, float]:
        """The fixed nuisance parameters of which the reader's options say nothing."""
        return {k: value for k, value in self.fixed.items() if k not in (reader.nuisance or {})}

    def completed(self, reader: Options) -> Options:
        """The reader's options, with the author's wherever the reader states none."""
        authors = {name: self.options.get(name, OPTIONS[name].default) for name in _KEPT}
        given = reader.record()
        for name in (name for name in _KEPT if name in reader.stated):
            if (given[name] or None) != (authors[name] or None):
                self._report_override(name, json.dumps(given[name]), authors[name])
        # `auto` gives the nearest form to one that needs the maps, or another cut of the low l.
        other_cut = authors["form"] in ("hybrid", "score") and "ell_range" in reader.stated
        if authors["form"] == "exact" or other_cut:
            authors["form"] = "auto"
        kept = {name: value for name, value in authors.items() if name not in reader.stated}
        return replace(reader, values={**reader.values, **kept})

    def check_nuisance(self, reader: Options, sky: SkyModel) -> None:
        """Say which of the nuisance parameters the reader treats in another way."""
        for role, then in self.fixed.items():
            if role in sky.free:
                self._report_override(role, "a sampled value", then)
            elif (now := sky.fixed.get(role, then)) != then:
                self._report_override(role, f"{now:g}", then)
        known = {*sky.fixed, *sky.free, *(reader.nuisance or {})}
        if lost := [role for role in self.free if role not in known]:
            doubt(
                "product: %s was made for a model that samples %s, which this input lacks, so its "
                "errors can be too small. Add that to `params`, with a prior or a fixed value.",
                self.path,
                " and ".join(lost),
            )
