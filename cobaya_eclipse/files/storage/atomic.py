"""Writing that is whole or not at all, and never lands on an input."""

import os
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from ...errors import EclipseError


def _cannot_write(path: Path, error: OSError) -> EclipseError:
    return EclipseError(
        f"Cannot write {path} ({error.strerror or error}). Free some space, or choose "
        "another place."
    )


def _draft(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex}.part{path.suffix}")


def check_outputs(outputs: Sequence[Path], inputs: Iterable[Path]) -> None:
    """Refuse, before any work, outputs that cannot or must not be written."""
    existing = [path for path in inputs if path.exists()]
    places = [os.path.realpath(path) for path in outputs]
    for path, place in zip(outputs, places, strict=True):
        if places.count(place) > 1:
            raise EclipseError(f"Two outputs would both be {path}. Choose another name for one.")
        try:
            if path.is_dir():
                raise EclipseError(f"The output {path} is a folder. Give a file name.")
            if path.exists() and any(path.samefile(other) for other in existing):
                raise EclipseError(f"The output {path} is also an input. Choose another name.")
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = _draft(path)
            draft.touch()
            draft.unlink()
        except OSError as error:
            raise _cannot_write(path, error) from None


@contextmanager
def drafts(*paths: Path) -> Iterator[list[Path]]:
    """Hidden files to write to. They take their real names once all are complete."""
    temporary = [_draft(path) for path in paths]
    try:
        for path in paths:
            path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        for draft in temporary:
            with open(draft, "rb+") as file:
                os.fsync(file.fileno())
        for draft, path in zip(temporary, paths, strict=True):
            os.replace(draft, path)
    except OSError as error:
        raise _cannot_write(paths[0], error) from None
    finally:
        for draft in temporary:
            with suppress(OSError):
                draft.unlink()
