"""Arguments and error handling. A subcommand's imports wait until it is chosen."""

import argparse
import logging
import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path

from .. import __version__
from ..errors import EclipseError

_SPREAD_OVER_RANKS = ("estimate", "ini")


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _at_least(low: float, kind: type = int) -> Callable[[str], float]:
    def number(text: str) -> float:
        value: float = kind(text)
        if not low <= value < float("inf"):
            raise argparse.ArgumentTypeError(f"give a number of at least {low}")
        return value

    return number


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "cobaya-eclipse", description="QML power spectra of masked CMB maps.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, cobaya_input: bool = True) -> Callable[..., object]:
        sub = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        sub.add_argument("--quiet", action="store_true", help="log only warnings")
        if cobaya_input:
            sub.add_argument("input", type=_path, metavar="INPUT.yaml", help="a Cobaya input")
            sub.add_argument(
                "--likelihood", metavar="NAME", help="which block, if there are several"
            )
        return sub.add_argument

    def simulation_flags(add: Callable[..., object], skies: int | None, fewest: int) -> None:
        default = skies or "500, or 30 where each must be cleaned"
        add("--skies", type=_at_least(fewest), default=skies, help=f"how many (default {default})")
        add("--seed", type=_at_least(0), default=0, help="default 0")
        add("--r", type=_at_least(0, float), help="draw from CAMB at this r, not the fiducial")
        add("--lmax-sky", type=_at_least(2), help="the skies' last multipole (default lmax_signal)")

    add = command("demo", "Run cobaya-run for r on a simulated sky.", cobaya_input=False)
    add("--out", type=_path, default=Path("eclipse_demo"), metavar="FOLDER")
    add("--data-only", action="store_true", help="only write the maps that the examples read")

    add = command("inspect", "Show what is read from each input, and why.")
    add("--out", type=_path, default=Path("inspection.png"), metavar="PLOT.png")

    add = command("estimate", "Estimate the power spectra, with no sampling.")
    add("--out", type=_path, required=True, metavar="RESULT.npz")
    add(
        "--frequency-spectra",
        type=_path,
        metavar="SACC.fits",
        help="also the spectra of every pair of bands",
    )

    add = command("simulate", "Write seeded skies for the instrument of an input.")
    add("--out", type=_path, required=True, metavar="MAP.fits")
    add("--out2", type=_path, metavar="MAP2.fits", help="the same skies as map2 sees them")
    add("--nside", type=_at_least(1), help="default: that of the map or the mask")
    simulation_flags(add, 1, 1)

    add = command("validate", "Check bias, scatter, coverage and fit on simulations.")
    add("--out", type=_path, default=Path("validation.png"), metavar="PLOT.png")
    simulation_flags(add, None, 10)
    add("--tau", type=_at_least(0, float), help="check tau too (default: if the input samples it)")

    add = command("nulls", "Test the differences of splits and of bands against their noise.")
    add("--out", type=_path, default=Path("nulls.png"), metavar="PLOT.png")

    add = command("plan", "Print the route, order, memory and time, without the work.")
    add("--ranks", type=_at_least(1), default=1, help="MPI ranks with one thread each")

    add = command("prepare", "Take a map, its mask and its noise to a low Nside.")
    add("--nside", type=_at_least(2), required=True)
    add("--out", type=_path, required=True, metavar="FOLDER")
    add("--fwhm-arcmin", type=_at_least(0, float), help="the new beam (default 2.4 pixels)")
    add("--inpainted", action="store_true", help="masked pixels hold clean sky, and may be used")
    add("--seed", type=_at_least(0), default=0, help="of the regularising noise")

    add = command("plot", "Plot a result of estimate, or the r posterior of a chain.", False)
    add("source", type=_path, metavar="RESULT.npz|CHAIN_PREFIX")
    add("--out", type=_path, required=True, metavar="FOLDER")
    add("--burn-in", type=_at_least(0, float), default=0.3, help="share of a chain to drop")

    add = command("ini", "Run a configuration of the Fortran ECLIPSE.", cobaya_input=False)
    add("program", choices=["t", "eb", "teb"])
    add("case", type=_path, metavar="CASE.ini")
    add("--out", type=_path, metavar="FOLDER", help="default: Data_Folder")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    from ..runtime.progress import log, quiet_unless
    from ..runtime.team import SOLO, world

    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(levelname)s: %(message)s"))
    log.addHandler(handler)
    log.setLevel(logging.WARNING if args.quiet else logging.INFO)
    log.propagate = False
    args.team = team = world() if args.command in _SPREAD_OVER_RANKS else SOLO
    try:
        with quiet_unless(team.rank == 0), team.together():
            import_module(f".{args.command}", __package__).run(args)
    except EclipseError as error:
        if team.rank == 0:
            print(f"cobaya-eclipse: error: {error}", file=sys.stderr, flush=True)
        team.gather(None)  # so that no rank exits before the first has spoken
        return 1
    except MemoryError:
        print("cobaya-eclipse: error: out of memory. Lower lmax_signal or Nside.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    finally:
        log.removeHandler(handler)
        log.setLevel(logging.NOTSET)
        log.propagate = True
    return 0
