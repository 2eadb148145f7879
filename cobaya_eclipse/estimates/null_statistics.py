"""How likely a null spectrum is, among those of clean maps."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from .bandpowers import whitener

# The tail of the clean maps' chi2 is fitted to this share of them. A larger share fixes its scale
# better, but reaches down to where it is no longer exponential.
_TAIL = 0.2


@dataclass(frozen=True)
class Null:
    """Half the difference of two maps.

    Attributes
    ----------
    ell, dl, errors
        (spectra, bins), in D_l and uK^2, less the expected noise.
    chi2, probability
        For each spectrum and for "all": of the bandpowers against zero, and the share of clean
        differences that exceed it.
    """

    names: tuple[str, str]
    spectra: list[str]
    ell: np.ndarray
    dl: np.ndarray
    errors: np.ndarray
    chi2: dict[str, float]
    probability: dict[str, float]


def _share_above(value: float, others: np.ndarray) -> float:
    """The probability to exceed a value, from its rank among the simulated `others`.

    Beyond all of them it comes from an exponential tail, whose scale is uncertain.
    """
    share = (1 + (others >= value).sum()) / (1 + len(others))
    count = int(_TAIL * len(others))
    if value <= others.max() or not count:
        return float(share)
    start, *tail = np.sort(others)[-count - 1 :]
    beyond = (1 + (value - start) / max(sum(tail) - count * start, 1e-30)) ** -count
    return float(min(share, beyond * (count + 1) / (len(others) + 1)))


def _left_out(chi2: np.ndarray, count: int) -> np.ndarray:
    """The chi2 of one of so many by the others' mean and covariance, from that by all of theirs."""
    return np.asarray(chi2 / np.maximum(1 - chi2 * count / (count - 1) ** 2, 1e-12))


def judged(
    names: tuple[str, str],
    spectra: list[str],
    ell: np.ndarray,
    dl: np.ndarray,
    clean: np.ndarray,
    covariance: np.ndarray | None = None,
    correlated: bool = True,
) -> Null:
    """The null test of some bandpowers.

    Parameters
    ----------
    clean
        The (skies, bandpowers) of differences with no fault. With none, chi2 has its own
        distribution.
    covariance
        That of the bandpowers, whose mean is then zero. If it is None, both come from the clean
        skies.
    correlated
        Whether those skies are to give the bandpowers' correlations too.
    """
    every = np.vstack([dl, clean])
    if covariance is None:  # with the data among them, the ranks are even however few they are
        errors, dl, every = clean.std(axis=0), dl - clean.mean(axis=0), every - every.mean(axis=0)
    else:
        errors = np.sqrt(covariance.diagonal())

    def chi2_of(part: np.ndarray) -> tuple[np.ndarray, int]:
        if covariance is None and not correlated:
            each = every[:, part] ** 2 / every[:, part].var(axis=0, ddof=1)
            return _left_out(each, len(every)).sum(axis=1), len(part)
        matrix = np.cov(every.T) if covariance is None else covariance
        rows = whitener(matrix[np.ix_(part, part)])
        return ((every[:, part] @ rows.T) ** 2).sum(axis=1), len(rows)

    rows, chi2, probability = np.arange(len(dl)), {}, {}
    for name, part in zip([*spectra, "all"], [*np.split(rows, len(spectra)), rows], strict=True):
        found, dof = chi2_of(part)
        chi2[name] = float(found[0])
        # A fault that is in the covariance caps its own chi2, and so the tail is of that without.
        ranked = _left_out(found, len(every)) if covariance is None and correlated else found
        probability[name] = (
            _share_above(ranked[0], ranked[1:])
            if len(clean)
            else float(stats.chi2.sf(found[0], dof))
        )
    shaped = (values.reshape(len(spectra), -1) for values in (ell, dl, errors))
    return Null(names, spectra, next(shaped), next(shaped), next(shaped), chi2, probability)
