"""The maps that a cleaning gives, as HEALPix files."""

from pathlib import Path

from ..healpix import table_hdu, write_tables
from .archive import FORMAT_VERSION, Arrays


def write_cleaned(path: Path, result: Arrays) -> None:
    """Q, U and their noise rms. The beam is `cleaned_beam` of the result."""
    (q, u), frame = result["cleaned_map"], str(result["cleaned_frame"])
    columns = {"Q_STOKES": q, "U_STOKES": u, "NOISE_RMS": result["cleaned_rms"]}
    write_tables(path, [table_hdu(columns, "uK_CMB", frame, VERSION=FORMAT_VERSION)])


def write_component(name: str, path: Path, result: Arrays) -> None:
    """Q and U at the reference frequency, and in a second table the indices."""
    which, frame = list(result["foreground_names"]).index(name), str(result["cleaned_frame"])
    (q, u), frequency = result["foreground_maps"][which], float(result["foreground_GHz"][which])
    indices = {
        full.split()[1].upper(): values
        for full, values in zip(result["index_names"], result["index_maps"], strict=True)
        if full.split()[0] == name
    }
    cards = {"FREQ": frequency, "VERSION": FORMAT_VERSION}
    first = table_hdu({"Q_STOKES": q, "U_STOKES": u}, "uK_RJ", frame, **cards)
    write_tables(path, [first, table_hdu(indices, None, frame, EXTNAME="INDICES")])
