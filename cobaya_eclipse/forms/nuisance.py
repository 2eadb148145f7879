"""Nuisance parameters, which act on the theory's spectra."""

import numpy as np

from ..spectra import restrict

PARAMETERS = ("A_lens", "calibration", "pol_angle")


def apply(
    dl: np.ndarray,
    unlensed_bb: np.ndarray | None,
    A_lens: float = 1.0,
    calibration: float = 1.0,
    pol_angle: float = 0.0,
) -> np.ndarray:
    """What the instrument sees of a (multipoles, fields, fields) sky.

    `A_lens` scales the lensing B modes, `calibration` the map, and `pol_angle`, in
    degrees, turns Q + iU by exp(2i angle) in the HEALPix convention.
    """
    dl = calibration**2 * dl
    if unlensed_bb is not None:
        dl[:, -1, -1] = A_lens * dl[:, -1, -1] + (1 - A_lens) * calibration**2 * unlensed_bb
    if pol_angle:
        cos, sin = np.cos(np.radians(2 * pol_angle)), np.sin(np.radians(2 * pol_angle))
        turn = np.array([[1, 0, 0], [0, cos, -sin], [0, sin, cos]])
        turn = restrict(turn, "TEB"[-dl.shape[1] :])
        dl = turn @ dl @ turn.T
    return dl
