"""A control variate for the probes' traces.

A probe errs mostly by happening to put more or less of its power on the observed sky. Its power
under a weight map shows by how much, and has a known mean: (2 l + 1) / 4 pi times the map's sum.
"""

import numpy as np

from ...spectra import diagonal, outer, quotient
from ..transform import Transform
from .operator import Operator

# The weight is 1 / (signal + noise). Each multipole takes the nearest of these ratios of the two.
_RATIOS = np.array([0.2, 1.5, 20.0])


class Control:
    """For one instrument and fiducial, up to the multipole `top`."""

    def __init__(self, operator: Operator, dl: np.ndarray, top: int) -> None:
        instrument = operator.instrument
        self._transform = Transform(instrument.pixels, top)
        ratio = diagonal(instrument.observed(dl))[: top + 1] * operator.typical
        ratio = np.maximum(ratio, _RATIOS[0])
        self._nearest = np.abs(np.log(ratio[..., None] / _RATIOS)).argmin(axis=-1)
        self._depth = operator.weights / (instrument.pixels.area * operator.typical[:, None])
        if "E" in instrument.pixels.fields:  # the mean holds where Q and U have one weight
            self._depth[-2:] = self._depth[-2:].mean(axis=0)

    def __call__(self, signs: np.ndarray, threads: int) -> np.ndarray:
        """(multipoles, fields): a probe's power, in units of the mean of a whole round's.

        `signs` has one entry for each real harmonic, in packed order.
        """
        transform, fields = self._transform, self._transform.fields
        # E and B of the same signs have the same power in every pixel, so B takes E's.
        own = [fields.index("E" if field == "B" else field) for field in fields]
        probe, shares = np.zeros((len(fields), len(transform.ell))), np.zeros(self._nearest.shape)
        probe[np.ix_(own, transform.real)] = signs
        maps, counts = transform.synthesise(probe, threads), 2 * np.arange(len(shares)) + 1
        for which in np.unique(self._nearest[2:]):
            weight = self._depth / (1 + _RATIOS[which] * self._depth)
            power = transform.analyse(weight * maps, threads) * probe
            found = [np.bincount(transform.ell, power[f]) / weight[f].sum() for f in own]
            shares += np.transpose(found) * (self._nearest == which)
        return np.asarray(4 * np.pi * shares / counts[:, None])


def controlled(traces: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """(rounds, ..., multipoles, fields, fields) traces, less what the rounds' `shares` explain.

    Where they are proportional, the mean is the ratio of their means, which has no bias. Where
    the rounds show that they are not, less is taken away.
    """
    both = (shares[..., None] + shares[..., None, :]) / 2
    both = both.reshape(len(both), *[1] * (traces.ndim - both.ndim), *both.shape[1:])
    mean, counts = traces.mean(axis=0), 2 * np.arange(shares.shape[1])[:, None, None] + 1
    explained = mean / np.clip(both.mean(axis=0), 0.5, 2) * (both - 1)
    scatter, weight = (
        explained - explained.mean(axis=0),
        quotient(counts, np.abs(outer(diagonal(mean)))),
    )
    common, own = (
        (one * scatter * weight).sum(axis=(0, -3), keepdims=True)
        for one in (traces - mean, scatter)
    )
    return np.asarray(traces - np.clip(quotient(common, own), 0, 1) * explained)
