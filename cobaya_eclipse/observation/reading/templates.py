"""The options `templates` and `template_widths`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...engine.indexing import Pixels
from ...errors import EclipseError
from ...files import units
from ...files.healpix import Source
from ...files.maps import Sky, stokes_columns
from ...options.options import Options
from ..skies import FileSkies
from ..templates import Template


def _vectors(source: Source, pixels: Pixels, unit: str | None) -> list[np.ndarray]:
    """A vector for each sky of a source. A Stokes map that it lacks is zero.

    With `unit`, which serves where the header has none, they are in uK.
    """
    groups = stokes_columns(source)
    if not groups or not all(set(group) & set(pixels.stokes) for group in groups):
        raise EclipseError(
            f"{source} has no column named as {', '.join(pixels.stokes)}; it has "
            f"{source.listing()}. Name the columns, or remove the template."
        )
    skies = []
    for group in groups:
        factors = [
            source.sign(s) * (units.of_template(group[s].unit, unit, str(source)) if unit else 1)
            if s in group
            else 0.0
            for s in pixels.stokes
        ]
        skies.append(Sky(source, tuple(map(group.get, pixels.stokes)), tuple(factors)))
    return list(FileSkies(skies.copy).vectors(pixels).T.copy())


@dataclass(frozen=True, eq=False)
class FileTemplates:
    """The user's templates. Their units matter only where the prior is finite."""

    options: Options
    sources: Sequence[Source]

    def __post_init__(self) -> None:
        if len(self._widths) != len(self.sources):
            raise EclipseError(
                f"template_widths has {len(self._widths)} values for {len(self.sources)} "
                "templates. Give one each."
            )

    @property
    def _widths(self) -> list[float]:
        return self.options.template_widths or [np.inf] * len(self.sources)

    def _default_unit(self, source: Source) -> str:
        """The unit of a template whose header has none: the top level's, or the maps' own."""
        stated = [map_options.units or "uK" for map_options in self.options.maps]
        if self.options.units is None and len(set(stated)) > 1 and not source.columns[0].unit:
            raise EclipseError(
                f"{source} has a finite prior and states no units, and the maps differ in theirs. "
                "Write them in its header, or set `units` at the top level."
            )
        return self.options.units or stated[0]

    def on(self, pixels: Pixels) -> list[Template]:
        return [
            Template(vector, width)
            for source, width in zip(self.sources, self._widths, strict=True)
            for vector in _vectors(
                source, pixels, None if np.isinf(width) else self._default_unit(source)
            )
        ]
