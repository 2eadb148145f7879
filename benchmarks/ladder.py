"""The README's input against Nside, through cobaya-run with no cache, beside `plan` and two peers.

The mask is the space mask, and the beam is 2.4 pixels. Every measurement is a process of its own.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import healpy as hp
import numpy as np
from common import FIGURES, mask, parser
from iterative import observed, write_chain_input
from speed import floor_seconds, measured, planned_and_run

from cobaya_eclipse import plots

HERE = Path(__file__).parent
NSIDES = [2**k for k in range(4, 12)]
# QUBE needs over 100 GB at the next.
LARGEST_FOR_QUBE = 32


def fwhm_of(nside: int) -> float:
    return float(2.4 * hp.nside2resol(nside, arcmin=True))


def write_case(folder: Path, masks: Path | None, nside: int) -> None:
    """By a child, whose memory would otherwise count as that of the later processes."""
    if not os.fork():
        options = {"mask": mask(masks, "space", nside), "fwhm_arcmin": fwhm_of(nside)}
        options |= {"noise_uK_arcmin": 2.5, "units": "uK", "pixwin": False}
        write_chain_input(folder, options | {"map": observed(options, 1)})
        os._exit(0)
    os.wait()


def peers_of(folder: Path, masks: Path | None, nside: int, python: str) -> dict:
    """QUBE's time is for F alone, up to l = 2 Nside. NaMaster's is that of its whole process."""
    found = {"NaMaster": measured(python, HERE / "namaster_spectra.py", folder, fwhm_of(nside))[1]}
    if nside <= LARGEST_FOR_QUBE:
        step = ["--step", "write_case", folder / "qube", f"n{nside}", masks or ""]
        (folder / "qube").mkdir()
        subprocess.run([sys.executable, HERE / "speed.py", *step], check=True)
        found["QUBE"] = float(
            measured(python, HERE / "qube_fisher.py", folder / "qube")[0].split()[-1]
        )
    return found


def plot(rows: dict) -> None:
    figure, (axes,) = plots.panels(1, "One map with the space mask, on two cores")
    labels = {
        "ours": "cobaya-eclipse: QML, to a chain of r",
        "QUBE": "QUBE: QML, F alone",
        "NaMaster": "NaMaster: pseudo-spectra",
    }
    for (name, label), style in zip(labels.items(), ("o-", "s-", "^-"), strict=True):
        own = {nside: row[name] for nside, row in rows.items() if name in row}
        axes.loglog(list(own), list(own.values()), style, label=label)
    axes.set(xlabel="Nside", ylabel="time [s]")
    axes.set_xticks([], minor=True)
    axes.set_xticks(NSIDES, list(map(str, NSIDES)))
    axes.legend(fontsize="small")
    plots.save(figure, FIGURES / "ladder.png")


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("nsides", nargs="*", type=int, default=NSIDES)
    arguments.add_argument("--peers", metavar="PYTHON", help="that has qube-qml and pymaster")
    args, rows = arguments.parse_args(), {}
    floor = floor_seconds(33_274) if args.peers else np.nan
    if args.peers:
        print(f"The floor of order 33,274 is {floor:.0f} s.")
    for nside in args.nsides:
        with tempfile.TemporaryDirectory() as scratch:
            write_case(Path(scratch), args.masks, nside)
            print(f"Nside {nside}")
            rows[nside] = {"ours": planned_and_run(Path(scratch, "case.yaml"))}
            rows[nside] |= (
                peers_of(Path(scratch), args.masks, nside, args.peers) if args.peers else {}
            )
        print({name: round(seconds, 1) for name, seconds in rows[nside].items()}, flush=True)
        if args.peers and args.nsides == NSIDES:
            plot(rows)
