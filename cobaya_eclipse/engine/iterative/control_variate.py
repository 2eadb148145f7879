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
_MEAN_CONTROL_RANGE = (0.5, 2)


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


def mean_control(errors: np.ndarray) -> np.ndarray:
    """The (multipoles, fields) <h> of the errors that `PatchControl` gives for some rounds."""
    return np.asarray(np.clip(1 + diagonal(errors.mean(axis=0)), *_MEAN_CONTROL_RANGE))


def subtract_control(traces: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """Take out of each round's traces t the fluctuation that its control h explains.

    The result is t - beta <t> (h - 1) / <h>, where <> is the mean over the rounds. If t is
    proportional to h, then beta = 1 and the mean of the result is <t> / <h>, which has no error.
    For each pair of fields beta is fitted over all rounds and multipoles, and held within [0, 1].

    Parameters
    ----------
    traces
        (rounds, ..., multipoles, fields, fields).
    controls
        (rounds, multipoles, fields) values of h, where a pair of fields takes the mean of its two.
        Or else the (rounds, multipoles, fields, fields) errors of `PatchControl`, which has h - 1
        on its diagonal and knows the error of each pair.
    """
    mean, n_modes = traces.mean(axis=0), 2 * np.arange(controls.shape[1])[:, None, None] + 1
    spread = np.s_[:, *[None] * (traces.ndim - 4)]
    if controls.ndim == 3:
        h = ((controls[..., None] + controls[..., None, :]) / 2)[spread]
        explained = mean / np.clip(h.mean(axis=0), *_MEAN_CONTROL_RANGE) * (h - 1)
    else:
        explained = (
            outer(np.sqrt(np.abs(diagonal(mean)) / mean_control(controls))) * controls[spread]
        )
    regressor = explained - explained.mean(axis=0)
    # The fit is weighted as if the relative variance of a trace were 1 / (2 l + 1).
    weight = quotient(n_modes, np.abs(outer(diagonal(mean))))
    covariance, variance = (
        (scatter * regressor * weight).sum(axis=(0, -3), keepdims=True)
        for scatter in (traces - mean, regressor)
    )
    beta = np.clip(quotient(covariance, variance), 0, 1)
    return np.asarray(traces - beta * explained)
