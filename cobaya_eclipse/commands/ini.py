"""The Fortran ECLIPSE's configurations and output files."""

from pathlib import Path

import numpy as np

from ..engine.dense.estimator import Engine, filter_maps, measure
from ..engine.maps import Maps
from ..errors import EclipseError
from ..estimates.bandpowers import invert
from ..estimates.binning import make_binning, upper_edges
from ..files.ini import Configuration, read_numbers
from ..files.storage.archive import Arrays
from ..files.storage.atomic import check_outputs, drafts
from ..files.tables.edges import read_edges
from ..observation.depth import noise_dl
from ..observation.reading.fortran import FortranCase
from ..pipeline.resources.budget import budget_for
from ..pipeline.resources.machine import Machine
from ..runtime.progress import log
from ..runtime.team import Team
from ..spectra import names


def _sums_and_differences(x: Maps, z: Maps) -> Maps:
    """x + z and x - z of each pair in turn: x^T E z is a quarter of their difference."""

    def read(span: slice) -> np.ndarray:
        pairs = slice(span.start // 2, (span.stop + 1) // 2)
        a, b = x.read(pairs), z.read(pairs)
        both = np.stack([a + b, a - b], axis=-1).reshape(len(a), -1)
        return both[:, span.start % 2 :][:, : span.stop - span.start]

    return Maps(2 * x.count, read)


def _measure(case: FortranCase, engine: Engine, with_fisher: bool) -> Arrays:
    maps = case.maps[0] if len(case.maps) == 1 else _sums_and_differences(*case.maps)
    outputs = {}
    if with_fisher:
        found = measure([engine], [maps], case.fiducial)[0]
        power, chi2 = found.coupled_power, found.chi2
        outputs = {"FisherMatrix": found.fisher, "NoiseBias": found.noise_bias}
    else:
        power, chi2, _ = filter_maps([engine.solver(case.fiducial)], [maps], case.lmax)
    for name, values in (("CoupledPower", power), ("ChiSquare", chi2[0])):
        outputs[name] = values if len(case.maps) == 1 else (values[::2] - values[1::2]) / 4
    return outputs


def _earlier_run(config: Configuration, case: FortranCase, out: Path) -> Arrays:
    size = len(names(case.fields)) * (case.lmax - case.lmin + 1)
    folder = out if (out / "FisherMatrix.dat").exists() else config.folder()
    log.info("Reusing FisherMatrix.dat and NoiseBias.dat in %s.", folder)
    fisher = read_numbers(folder / "FisherMatrix.dat", "Compute_Fisher_Matrix = 0", size**2)
    bias = read_numbers(folder / "NoiseBias.dat", "Compute_Fisher_Matrix = 0", size)
    return {"FisherMatrix": fisher.reshape(size, size), "NoiseBias": bias}


def _binning(config: Configuration, case: FortranCase) -> tuple[np.ndarray, Arrays]:
    """R, and the files that describe the bins."""
    key = "Binnig_Limits_FileName"
    listed = read_edges(config.file(key), key)
    upper_edges(listed, case.lmax, case.lmin)
    if listed[-1] < case.lmax:
        log.warning("%s ends at %d: its last bin is widened to l = %d.", key, listed[-1], case.lmax)
    binning = make_binning(
        upper_edges(listed[:-1], case.lmax, case.lmin),
        case.fields,
        case.fiducial,
        noise_dl([case.instrument], case.lmax),
        weighted=config.on("Type_of_Bin_Center"),
        shaped=config.on("Type_of_Grouping"),
        flat_across_zero=False,
        lmin=case.lmin,
    )
    return binning.matrix, {"Positions": binning.centres, "BinnedFiducial": binning.fiducial}


def _spectra(y: np.ndarray, fisher: np.ndarray, name: str) -> Arrays:
    inverse = invert(fisher)
    if inverse is None:
        raise EclipseError(
            "The Fisher matrix is singular, so there are no spectra; the coupled power, bias "
            "and Fisher matrix are written. Set Binned = 1 with wider bins, and "
            "Compute_Fisher_Matrix = 0 to reuse them."
        )
    dl = y @ inverse
    outputs = {name: dl, f"FisherError{name}": np.sqrt(inverse.diagonal())}
    if len(dl) > 1:
        outputs |= {f"Mean{name}": dl.mean(axis=0), f"Sigma{name}": dl.std(axis=0, ddof=1)}
    return outputs


def _write(folder: Path, outputs: Arrays, inputs: list[Path]) -> None:
    paths = [folder / f"{name}.dat" for name in outputs]
    check_outputs(paths, inputs)
    with drafts(*paths) as targets:
        for path, values in zip(targets, outputs.values(), strict=True):
            np.savetxt(path, np.ravel(values), "%.16e")


def run_configuration(path: Path, fields: str, folder: Path | None, team: Team) -> None:
    """Do what the Fortran program for `fields` would, writing to `folder` or Data_Folder."""
    with team.agreed():
        config = Configuration(path)
        case, out = FortranCase(config, fields), folder or config.folder()
        with_fisher, with_spectra = (
            config.on("Compute_Fisher_Matrix"),
            config.on("Compute_Spectrum"),
        )
        reused = _earlier_run(config, case, out) if with_spectra and not with_fisher else {}
        debias = with_spectra and config.on("Remove_Noise_Bias")
        matrix, described = (
            _binning(config, case) if with_spectra and config.on("Binned") else (None, {})
        )
    team.on_root(lambda: check_outputs([out / "CoupledPower.dat"], config.inputs))
    machine = Machine(team)
    machine.announce()
    plan = budget_for(
        [case.instrument], case.fiducial, case.lmax, case.maps[0].count, lmin=case.lmin
    )
    machine.require(plan)
    log.info("Computing by %s.", plan.describe())
    engine = Engine(case.instrument, case.lmax, lmin=case.lmin, backend=machine.backend)
    with machine.working():
        if machine.distributed:
            found = _measure(case, engine, with_fisher)
        else:
            found = team.on_root(lambda: _measure(case, engine, with_fisher))

    def finish() -> None:
        _write(out, found, config.inputs)
        if not with_spectra:
            return
        known = reused | found
        y, fisher = (known["CoupledPower"] - debias * known["NoiseBias"], known["FisherMatrix"])
        if matrix is None:
            outputs = _spectra(y, fisher, "Dl")
        else:
            binned = matrix.T @ fisher @ matrix
            outputs = {
                **described,
                "FisherMatrixBinnedDl": binned,
                **_spectra(y @ matrix, binned, "BinnedDl"),
            }
        _write(out, outputs, config.inputs)

    team.on_root(finish)
    log.info("Wrote the results to %s.", out)
