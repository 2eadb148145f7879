"""The effective noise: the power that adds to the variance of the spectra, not to their mean."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from ..spectra import diagonal, quotient, to_vector

# What must stay positive is held above this share of its largest value. That is far below anything
# that a beam leaves measurable, and yet its fourth power does not underflow.
_LEAST_SHARE = 1e-70
# The effective noise is found by this many iterations, each of which costs one product with F. It
# shapes the likelihood's tails, but not its slope or its mean curvature at the fiducial, so it need
# not converge fully.
_NOISE_ITERATIONS = 200
# It stays above this share of its first guess. Where the mask couples multipoles strongly, the
# exact solution of F n = b can oscillate and turn negative.
_LEAST_NOISE_SHARE = 0.1
# Where F and b come from probes, it takes this many, since more would follow their errors.
_SMOOTH_ITERATIONS = 20
# Their errors can also make b negative under a strong signal, of which it keeps this share.
_LEAST_SMOOTH_SHARE = 1e-4


def effective_noise(
    fisher: np.ndarray, bias: np.ndarray, fiducial: np.ndarray, fields: str
) -> np.ndarray:
    """The (multipoles, fields) noise spectrum n > 0 for which F n is close to the noise bias b.

    QML's own noise spectrum is F^-1 b, but on a small patch F has no usable inverse. So with the
    fiducial signal s, each auto-spectrum is instead iterated as

        s + n  <-  (s + n) sqrt((F s + b) / (F s + F n)),

    whose fixed point is F n = b. The square root damps the steps.
    """
    count = len(fields) * len(fiducial)  # the auto-spectra come first
    signal, auto_fisher = diagonal(fiducial).T.ravel(), fisher[:count, :count]
    signal_power = fisher[:count] @ to_vector(fiducial, fields)
    same_field = np.kron(np.eye(len(fields)), np.ones((len(fiducial),) * 2))
    response, total_power = (auto_fisher * same_field).sum(axis=1), signal_power + bias[:count]
    least_response = _LEAST_SHARE * np.abs(response).max()
    least_power = _LEAST_SHARE * np.abs(total_power).max()
    # The first guess is right if the noise is flat across the multipoles that the mask couples.
    noise = np.maximum(bias[:count], least_power) / np.maximum(response, least_response)
    least_noise, target = _LEAST_NOISE_SHARE * noise, np.maximum(total_power, least_power)
    for _ in range(_NOISE_ITERATIONS):
        ratio = target / np.maximum(signal_power + auto_fisher @ noise, least_power)
        noise = np.maximum((signal + noise) * np.sqrt(ratio) - signal, least_noise)
    return np.asarray(noise.reshape(len(fields), -1).T)


def smooth_effective_noise(
    fisher: np.ndarray, bias: np.ndarray, fiducial: np.ndarray, fields: str, width: int
) -> np.ndarray:
    """The effective noise from the F and b of probes, which hold only in sums of `width` l.

    It starts as white noise, and each step multiplies it by the ratio of such sums of b and of F n.
    """
    count, ell = len(fields) * len(fiducial), np.arange(2, len(fiducial) + 2)
    auto_fisher, same_field = fisher[:count, :count], np.eye(len(fields))
    # Each multipole counts by its number of modes, in a triangle about the centre.
    triangle = np.maximum(1 - np.abs(ell[:, None] - ell) / (width / 2 + 1), 0)
    weights = np.sqrt(np.maximum(auto_fisher.diagonal(), 0) * np.tile(2 * ell + 1, len(fields)))
    sums = np.kron(same_field, triangle) * weights
    wanted, total = sums @ bias[:count], sums @ (fisher[:count] @ to_vector(fiducial, fields))
    wanted = np.maximum(wanted, _LEAST_SMOOTH_SHARE * np.abs(total))

    def scaled(noise: np.ndarray, response: np.ndarray) -> np.ndarray:
        found = sums @ (response @ noise)
        return np.asarray(noise * np.where((found > 0) & (wanted > 0), quotient(wanted, found), 1))

    white = np.tile(ell * (ell + 1.0), len(fields))
    noise = scaled(white, auto_fisher * np.kron(same_field, np.ones_like(triangle)))
    least_noise = _LEAST_NOISE_SHARE * noise
    for _ in range(_SMOOTH_ITERATIONS):
        noise = np.maximum(scaled(noise, auto_fisher), least_noise)
    return np.asarray(noise.reshape(len(fields), -1).T)


def cross_spectrum_noise(signal: np.ndarray, noises: Sequence[np.ndarray]) -> np.ndarray:
    """The noise N for which an auto-spectrum has the variance of these maps' mean cross-spectrum.

    An auto-spectrum has the variance 2 (S + N)^2 per mode. For k maps with noise spectra N_a, and
    with means taken over the maps and over their pairs,

        (S + N)^2 = S^2 + 2 S mean(N_a) / k + mean(N_a N_b) / (k (k - 1)).
    """
    count = len(noises)
    pairs = np.mean([a * b for a, b in combinations(noises, 2)], axis=0)
    variance = (
        signal**2 + 2 * signal * np.mean(noises, axis=0) / count + pairs / (count * (count - 1))
    )
    return np.asarray(np.sqrt(variance) - signal)
