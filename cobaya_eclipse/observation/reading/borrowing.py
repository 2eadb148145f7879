"""The top level's options as defaults: what a further map makes of them when it is read."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from ...errors import EclipseError
from ...files.notes import Trait, note_trait, taking_notes
from ...files.storage.cache import digest
from ...options.options import MapOptions, Options
from ...runtime.doubts import doubt
from ...runtime.progress import quiet_unless

T = TypeVar("T")


def read_with_defaults(options: MapOptions, read: Callable[[MapOptions], T]) -> T:
    """Read a map's own files with the top level's formats, unless the files contradict those."""
    if not options.borrowed:
        return read(options)
    try:
        found = read(options)
    except EclipseError:
        with suppress(EclipseError):
            return read(options.without_borrowed())
        raise
    plain = found
    with suppress(EclipseError), taking_notes(), quiet_unless(False):
        plain = read(options.without_borrowed())
    if digest(found) != digest(plain):
        note_trait(Trait.INHERITED_DEFAULT, options.label("map"), ", ".join(options.borrowed))
    return found


def report_partial_defaults(options: Options) -> None:
    """Speak of each map that sets a part of its beam or its noise, and leaves the rest open."""
    for one in (one for one in options.maps if one.partial):
        names = ", ".join(one.partial)
        if options.channels:
            note_trait(Trait.INHERITED_DEFAULT, one.label("map"), names)
        else:
            doubt(
                "map2 has options of its own, so it does not take the first map's %s. If that "
                "holds for map2 too, set %s. If not, set noise_map2 or noise_spectrum2 to false, "
                "or a level of its own.",
                names,
                ", ".join(name + "2" for name in one.partial),
            )
