"""`cobaya-eclipse plot`."""

import argparse
import logging
import os
from pathlib import Path
from typing import Any

import yaml

from .. import plots
from ..errors import EclipseError
from ..files.storage.archive import read_archive
from ..files.storage.atomic import check_outputs
from ..files.text import read_text
from ..runtime.progress import log


def _prefix_of(source: Path) -> str:
    """Cobaya takes an `output` that ends in a slash as a folder, whose files have no prefix."""
    is_folder = source.is_dir() and not Path(f"{source}.updated.yaml").exists()
    return str(source.absolute()) + os.sep * is_folder


def load_chain(prefix: Path, burn_in: float) -> Any:
    """GetDist samples, read from the text files: GetDist's own cache is a pickle."""
    import getdist

    getdist.chains.print_load_details = False
    logging.getLogger("getdist").setLevel(logging.ERROR)
    try:
        samples = getdist.loadMCSamples(
            _prefix_of(prefix), no_cache=True, settings={"ignore_rows": burn_in}
        )
    except Exception as error:  # GetDist raises many kinds
        raise EclipseError(
            f"{prefix} is neither a result of `estimate` nor the prefix of a readable chain "
            f"({error}). Give RESULT.npz, or the `output` of the Cobaya input."
        ) from None
    if not samples.paramNames.hasParam("r"):
        raise EclipseError(f"The chain {prefix} has no parameter r. Plot it with GetDist.")
    return samples


def _warnings_of_chain(prefix: Path) -> list[str]:
    """Cobaya keeps them among the options of this package's likelihoods."""
    root = _prefix_of(prefix)
    path = Path(root + "." * (not root.endswith(os.sep)) + "updated.yaml")
    # The plain loader builds no object, whatever tags the file has.
    info = yaml.load(read_text(path, "plot"), yaml.BaseLoader) if path.is_file() else {}
    blocks = (info.get("likelihood") or {}).values()
    listed = (
        block.get("warnings")
        for block in blocks
        if isinstance(block, dict) and "input_hash" in block
    )
    return [str(text) for own in listed if isinstance(own, list) for text in own]


def run(args: argparse.Namespace) -> None:
    source, title = args.source, args.source.name
    if source.is_file() or source.suffix == ".npz":
        result = read_archive(source, "plot")
        if "dl" not in result:
            raise EclipseError(f"{source} holds no bandpowers. Give a result of `estimate`.")
        warnings = [str(text) for text in result.get("warnings", [])]
        figures = {
            "spectra": plots.spectra(result, title),
            "correlation": plots.correlation(result, title),
        }
        if "cleaned_map" in result:
            figures["foregrounds"] = plots.foregrounds(result, title)
        if len(result["refresh_history"]):
            figures["refresh"] = plots.history(result, title)
    else:
        if args.burn_in >= 1:
            raise EclipseError("--burn-in is a share of the chain. Give a number below 1.")
        figures = {"r_posterior": plots.posterior(load_chain(source, args.burn_in), title)}
        warnings = _warnings_of_chain(source)
    outputs = [args.out / f"{name}.png" for name in figures]
    check_outputs(outputs, [source])
    for figure, path in zip(figures.values(), outputs, strict=True):
        plots.save(plots.with_warnings(figure, warnings), path)
        print(path)
    for text in warnings:
        log.warning("%s", text)
