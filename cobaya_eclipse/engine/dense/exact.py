"""The pixel likelihood, -2 ln L = x^T C^-1 x + ln det C, up to a constant.

Only the multipoles of a range vary. Everything else in C is folded in once, so the
order of the problem is the smaller of that range's modes and the pixels.
"""

import numpy as np
from scipy import linalg

from ...errors import EclipseError
from ...runtime.threads import safe_for
from ...spectra import outer, root
from ..indexing import Modes
from ..instrument import Instrument, as_array
from .estimator import Engine
from .pixel import PixelSolver, add_noise, fill_signal
from .tiles import SERIAL, Tiles

# The eigensolver's workspace, 2 order^2, must fit a 32-bit index.
LARGEST_EIGENPROBLEM = 32_766


def in_pixels(instrument: Instrument, modes: Modes) -> bool:
    return instrument.pixels.size < modes.size or not instrument.noisy


def exact_order(instrument: Instrument, modes: Modes) -> int:
    return instrument.pixels.size if in_pixels(instrument, modes) else modes.size


def compress(
    engine: Engine, dl: np.ndarray, modes: Modes, data: np.ndarray
) -> tuple[Tiles, np.ndarray]:
    """M and u of the covariance of `dl`, at some of its modes."""
    solver = engine.solver(dl)
    inside = engine.modes.span(modes)
    filtered = solver.filter(data)[0][inside]
    solver.invert()
    matrix = Tiles(modes.size)
    for chunk in engine.modes.chunks(modes.lmin, modes.lmax):
        columns = solver.columns(chunk)[inside]
        matrix.set_columns(engine.modes.entries(chunk) - inside.start, columns)
    return matrix, filtered


def _dense(matrix: Tiles) -> np.ndarray:
    """The lower triangle as one array, with zeros above."""
    result = np.zeros((matrix.order, matrix.order), order="F")
    for block in matrix.blocks:
        for rows, cols, values in block.lower(1.0):
            result[rows[:, None], cols] = values
    return result


def diagonalise(
    matrix: Tiles, filtered: np.ndarray, modes: Modes, slope: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`pencil`, from M and u at r = 0. The matrix is used up."""
    t = root(slope)
    matrix.transform(modes, t)
    square = _dense(matrix)
    matrix.blocks.clear()
    with safe_for(modes.size):
        values, vectors = linalg.eigh(square, overwrite_a=True, driver="evd")
    z = modes.times(t.swapaxes(1, 2), filtered).T @ vectors
    return np.maximum(values, 0), z**2


def pencil(
    engine: Engine, base: np.ndarray, slope: np.ndarray, modes: Modes, data: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """lambda and (maps, order) z^2 for the sky base + r slope, such that

    -2 ln L(r) = const + sum[ln(1 + r lambda) - r z^2 / (1 + r lambda)].
    """
    instrument = engine.instrument
    if not in_pixels(instrument, modes):
        matrix, filtered = compress(engine, base, modes, data)
        return diagonalise(matrix, filtered, modes, slope)

    # With C_0 = L L^T and the templates projected out, diagonalise L^-1 C_T L^-T.
    size, templates = instrument.pixels.size, as_array(instrument.templates)
    factor, slope_matrix = Tiles(size), Tiles(size)
    fill_signal(factor, engine.basis, instrument.observed(base))
    add_noise(factor, instrument)
    factor.add_outer(templates, factor.diagonal().max())
    fill_signal(slope_matrix, engine.basis, slope * outer(instrument.response))
    try:
        factor.cholesky()
    except np.linalg.LinAlgError:
        raise EclipseError(
            "form: exact needs a regular covariance at r = 0. Set "
            "regularising_noise_uK_arcmin, or choose form: hybrid."
        ) from None
    lower, square = _dense(factor), _dense(slope_matrix)
    del factor, slope_matrix
    square += np.tril(square, -1).T
    with safe_for(size):
        for _ in range(2):
            square = linalg.solve_triangular(lower, square, lower=True, overwrite_b=True).T
        white = linalg.solve_triangular(lower, np.hstack([data, templates]), lower=True)
        del lower
        gone = np.linalg.qr(white[:, data.shape[1] :])[0]
        square -= gone @ (gone.T @ square)
        square -= (square @ gone) @ gone.T
        values, vectors = linalg.eigh(square, overwrite_a=True, driver="evd")
    white = white[:, : data.shape[1]]
    values = np.maximum(values, 0)
    return values, values * ((white - gone @ (gone.T @ white)).T @ vectors) ** 2


def pixel_deviance(engine: Engine, dl: np.ndarray, data: np.ndarray) -> np.ndarray:
    """-2 ln L of each map, by building and factorising C."""
    instrument = engine.instrument
    solver = PixelSolver(
        instrument, engine.basis, instrument.observed(dl), SERIAL, instrument.response
    )
    return solver.weight(data)[1] + solver.log_determinant
