"""A control variate that lowers the scatter of the Hutchinson estimates of the traces.

A probe z errs mostly because its map happens to put more or less power than the average on the
observed sky. The pseudo-spectrum z^T D_l Y^T w Y z, for a weight map w that resembles C^-1, has
nearly the same fluctuation and costs no solve. Its mean over rounds is known exactly: it is
(2 l + 1) / 4 pi times the sum of w. So its departure from that mean can be taken out of the traces.
"""

import numpy as np

from ...spectra import diagonal, outer, quotient
from ..transform import Transform
from .operator import NoiseWeight

# The weight map is 1 / (signal + noise), and so depends on the signal-to-noise ratio. Each
# multipole takes the nearest in the logarithm of these three, for noise-dominated, balanced and
# signal-dominated modes. More would resemble C^-1 better, at one transform each for every probe.
# They were tuned on benchmarks/iterative.py.
_SIGNAL_TO_NOISE = np.array([0.2, 1.5, 20.0])
# The rounds' mean control, whose expectation is 1, is held within this range where it divides.
# Otherwise a multipole with few modes could get a huge correction by chance.
MEAN_CONTROL_RANGE = (0.5, 2)


class ControlVariate:
    """The control variate of one instrument and one fiducial `dl`, up to the multipole `lmax`."""

    def __init__(self, operator: NoiseWeight, dl: np.ndarray, lmax: int) -> None:
        instrument = operator.instrument
        self._transform = Transform(instrument.pixels, lmax)
        snr = diagonal(instrument.observed(dl))[: lmax + 1] * operator.mean_weight
        snr = np.maximum(snr, _SIGNAL_TO_NOISE[0])
        self._nearest_snr = np.abs(np.log(snr[..., None] / _SIGNAL_TO_NOISE)).argmin(axis=-1)
        # Each pixel's inverse noise variance, in units of its mean over the observed pixels.
        self._depth = operator.weights / (instrument.pixels.area * operator.mean_weight[:, None])
        if "E" in instrument.pixels.fields:  # the known mean needs one weight for both Q and U
            self._depth[-2:] = self._depth[-2:].mean(axis=0)

    def __call__(self, signs: np.ndarray, threads: int) -> np.ndarray:
        """Compute one probe's (multipoles, fields) pseudo-spectrum under the weight map.

        It is normalised so that its sum over the probes of a round has the expectation 1.
        `signs` has one entry for each real harmonic, in packed order.
        """
        transform, fields = self._transform, self._transform.fields
        # E and B of the same signs have the same Q^2 + U^2 in every pixel, so B takes E's result.
        probed_fields = [fields.index("E" if field == "B" else field) for field in fields]
        probe = np.zeros((len(fields), len(transform.ell)))
        probe[np.ix_(probed_fields, transform.real)] = signs
        control = np.zeros(self._nearest_snr.shape)
        maps, n_modes = transform.synthesise(probe, threads), 2 * np.arange(len(control)) + 1
        for index in np.unique(self._nearest_snr[2:]):
            weight = self._depth / (1 + _SIGNAL_TO_NOISE[index] * self._depth)
            power = transform.analyse(weight * maps, threads) * probe
            spectra = [
                np.bincount(transform.ell, power[f]) / weight[f].sum() for f in probed_fields
            ]
            control += np.transpose(spectra) * (self._nearest_snr == index)
        return np.asarray(4 * np.pi * control / n_modes[:, None])


def explained_by_control(mean: np.ndarray, controls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each round's error in the traces, and the (..., multipoles, fields) size of those.

    The error is <t> (h - 1) / <h>, where <> is the mean over the rounds. If the traces t are
    proportional to the control h, their mean without it is <t> / <h>, which has no error.

    Parameters
    ----------
    mean
        (..., multipoles, fields, fields): <t>.
    controls
        (rounds, multipoles, fields). A pair of fields takes the mean of its two.
    """
    h = (controls[..., None] + controls[..., None, :]) / 2
    h = h.reshape(len(h), *[1] * (mean.ndim - 3), *h.shape[1:])
    return mean / np.clip(h.mean(axis=0), *MEAN_CONTROL_RANGE) * (h - 1), np.abs(diagonal(mean))


def subtract_control(traces: np.ndarray, explained: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Take beta times their `explained` error out of (rounds, ..., l, fields, fields) traces.

    For each pair of fields beta is fitted over all rounds and multipoles, and held within [0, 1].
    """
    mean, n_modes = traces.mean(axis=0), 2 * np.arange(traces.shape[-3])[:, None, None] + 1
    regressor = explained - explained.mean(axis=0)
    # The fit is weighted as if the relative variance of a trace were 1 / (2 l + 1).
    weight = quotient(n_modes, outer(size))
    covariance, variance = (
        (scatter * regressor * weight).sum(axis=(0, -3), keepdims=True)
        for scatter in (traces - mean, regressor)
    )
    beta = np.clip(quotient(covariance, variance), 0, 1)
    return np.asarray(traces - beta * explained)
