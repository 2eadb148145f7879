"""The top level's options as defaults: what a further map makes of them when it is read."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from ...errors import EclipseError
from ...options.options import MapOptions, Options
from ...runtime.doubts import doubt

T = TypeVar("T")


def read_with_defaults(options: MapOptions, read: Callable[[MapOptions], T]) -> T:
    """Read a map's own files with the top level's formats, unless the files contradict those."""
    try:
        return read(options)
    except EclipseError:
        if options.borrowed:
            with suppress(EclipseError):
                return read(options.without_borrowed())
        raise


def report_partial_defaults(options: Options) -> None:
    """Warn of a `map2` that sets a part of its beam or its noise, and leaves the rest open."""
    if not options.channels and (partial := options.maps[-1].partial):
        doubt(
            "map2 has options of its own, so it does not take the first map's %s. If that holds "
            "for map2 too, set %s. If not, set noise_map2 or noise_spectrum2 to false, or a level "
            "of its own.",
            ", ".join(partial),
            ", ".join(name + "2" for name in partial),
        )
