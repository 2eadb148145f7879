"""The bias and the covariance from the user's simulations, in place of the analytic ones."""

from dataclasses import replace

import numpy as np

from ..engine.statistics import Statistics
from ..errors import EclipseError
from ..spectra import diagonal, names, outer, quotient, to_vector
from .bandpowers import whitener
from .binning import Binning
from .expansion import Expansion
from .products import Products, SimulatedMoments

# The simulations must outnumber the bandpowers by this many. `tail_of` divides by n - p - 4 for n
# of the first and p of the second: with fewer, the inverse covariance has no finite variance.
SPARE = 5
# A filter that leaves a smaller share of the power than this has left nothing to measure. The power
# is divided by that share, which is therefore held above it.
_LEAST_TRANSFER = 1e-6


def tail_of(simulations: int, bandpowers: int) -> tuple[float, float] | None:
    """a and b of -2 ln L = a ln(1 + chi2 / b), for a covariance from so many simulations.

    The form is that of Sellentin and Heavens (arXiv:1511.05969). The power is that of
    Percival et al. (arXiv:2108.10402) for one parameter, whose intervals then also cover.
    """
    if not simulations:
        return None
    count = max(simulations, bandpowers + SPARE)
    excess = (
        (bandpowers - 1)
        * (count - bandpowers - 2)
        / ((count - bandpowers - 1) * (count - bandpowers - 4))
    )
    return 3 + (count - 1 + excess) / (1 + excess), count - 1.0


def widened(chi2: np.ndarray, tail: tuple[float, float] | None) -> np.ndarray:
    """-2 ln L. The score form's chi2 can fall a little below 0, where this is linear."""
    if tail is None:
        return chi2
    return np.asarray(
        tail[0] * (np.log1p(np.maximum(chi2, 0) / tail[1]) + np.minimum(chi2, 0) / tail[1])
    )


def require_enough(simulations: int, edges: np.ndarray, spectra: int, option: str) -> None:
    """Refuse too few simulations for the covariance of the bins with these upper edges."""
    bandpowers = len(edges) * spectra
    if simulations >= bandpowers + SPARE:
        return
    most = (simulations - SPARE) // (2 * spectra)
    mend = f", or set bins: {-(-(int(edges[-1]) - 1) // most)}" if most > 0 else ""
    raise EclipseError(
        f"{option} holds {simulations} skies, too few for the covariance of {bandpowers} "
        f"bandpowers. Give at least {bandpowers + SPARE}, and better {4 * bandpowers}{mend}, or "
        "set shrinkage."
    )


def _transfer(powers: dict[str, np.ndarray], unfiltered: dict[str, np.ndarray]) -> np.ndarray:
    """The share of the response of EE, BB and EB that a filter leaves, from pure skies."""
    own = np.repeat(np.eye(3, dtype=bool), len(unfiltered["pure_e"]) // 3, axis=1)
    ee, bb = (
        powers[kind].mean(axis=0)[part] / np.where(expected[part] > 0, expected[part], np.inf)
        for (kind, expected), part in zip(unfiltered.items(), own, strict=False)
    )
    return np.maximum(np.concatenate([ee, bb, np.sqrt(np.abs(ee * bb))]), _LEAST_TRANSFER)


def _unfiltered(fisher: np.ndarray, sky: np.ndarray) -> dict[str, np.ndarray]:
    """The mean coupled power that the pure skies of this spectrum would have with no filter."""
    own = np.repeat(np.eye(3), len(sky) // 3, axis=1)
    return {"pure_e": fisher @ (sky * own[0]), "pure_b": fisher @ (sky * own[1])}


def _growth(power: np.ndarray, more: np.ndarray) -> np.ndarray:
    """The factor by which the scatter of coupled EE, BB and EB grows with more power."""
    ee, bb, _ = np.split(np.maximum(1 + quotient(more, power), 1), 3)
    return np.concatenate([ee, bb, np.sqrt(ee * bb)])


def with_simulations(
    products: Products,
    held: dict[str, tuple[int, np.ndarray]],
    main: str,
    source: str,
    shrinkage: float,
    scaled: bool,
) -> Products:
    """The products of the data alone, from those of the data followed by their simulations.

    Parameters
    ----------
    held
        For each kind of simulation in turn: how many there are, and the D_l that they hold.
    main, source
        The kind that gives the covariance, and that which gives the bias.
    scaled
        Whether their covariance is to be scaled up for the part of the fiducial that they lack. No
        such part can be added to maps whose filter only pure skies describe.
    """
    whole, counts = products.statistics, [count for count, _ in held.values()]
    own = len(whole.coupled_power) - sum(counts)
    data, *parts = np.split(whole.coupled_power, own + np.cumsum([0, *counts[:-1]]))
    powers, end = (
        dict(zip(held, parts, strict=True)),
        len(whole.fisher) // len(products.spectra) + 2,
    )
    skies = {kind: to_vector(dl[2:end], products.fields) for kind, (_, dl) in held.items()}
    unfiltered = _unfiltered(whole.fisher, skies["pure_b"]) if "pure_b" in held else {}
    transfer = _transfer(powers, unfiltered) if unfiltered else 1.0
    bias = powers[source].mean(axis=0) / transfer - whole.fisher @ skies[source]
    if source != main:  # the sky above the statistics' end is in neither the noise nor F
        bias += whole.signal_bias
    sample = np.cov(powers[main] / transfer, rowvar=False)
    lacking = to_vector(products.fiducial[2:end], products.fields) - skies[main]
    if scaled:
        sample *= outer(_growth(powers[main].mean(axis=0) / transfer, whole.fisher @ lacking))
    if shrinkage:  # the variances stay the simulations' own
        stated = whole.variance.diagonal()
        scale = np.sqrt(sample.diagonal() / np.where(stated > 0, stated, np.inf))
        sample = (1 - shrinkage) * sample + shrinkage * whole.variance * outer(scale)
    # chi2 is judged against that of the simulations, since the options' noise may be rough.
    first = own + sum(counts[: list(held).index(main)])
    simulated_chi2 = whole.chi2[:, first : first + held[main][0]]
    if scaled:  # by tr(C^-1 dS), where the mean coupled power is half of tr(M D)
        mean_power = whole.fisher @ (lacking + skies[main]) + whole.auto_bias[0]
        simulated_chi2 = simulated_chi2 + 2 * (lacking * transfer) @ mean_power
    usual = np.median(simulated_chi2, axis=1, keepdims=True)
    statistics = replace(
        whole,
        coupled_power=data / transfer,
        noise_bias=bias,
        signal_bias=0 * bias,
        variance=sample * (1 + 1 / held[source][0]),
        chi2=whole.chi2[:, :own] * products.chi2_dof / usual,
        auto_bias=whole.auto_bias if products.cross else bias[None],
    )
    beyond_skies = {
        kind: power
        if kind in unfiltered
        else power / transfer - whole.fisher @ skies[kind] - whole.signal_bias * skies[kind].any()
        for kind, power in powers.items()
    }
    inside = np.tile(np.arange(2, end) <= products.lmax, len(products.spectra))
    scatter = float(np.log(simulated_chi2 / usual).std(axis=1).max())
    moments = SimulatedMoments(
        {kind: len(power) for kind, power in powers.items()},
        {kind: power.mean(axis=0)[inside] for kind, power in beyond_skies.items()},
        {
            kind: np.cov(power[:, inside], rowvar=False, ddof=len(power) > 1)
            for kind, power in beyond_skies.items()
        },
        {kind: power[inside] for kind, power in unfiltered.items()},
        (whole.noise_bias / transfer)[inside],
        whole.variance[np.ix_(inside, inside)],
    )
    return replace(
        products,
        statistics=statistics,
        simulations=held[main][0],
        shrinkage=shrinkage,
        simulated=moments,
        chi2_scatter=scatter,
    )


def with_far_terms(expansion: Expansion, statistics: Statistics, edges: np.ndarray) -> Expansion:
    """Add the slope and curvature of single multipoles, scaled in each bin to its true variance.

    They know nothing of the correlations that the simulations show. But each multipole's measured
    power is then positive, which keeps the score form from running away as its model falls to zero.
    """
    fields, count = expansion.fields, len(statistics.fisher) // len(names(expansion.fields))
    member = np.searchsorted(edges, np.arange(2, count + 2)) == np.arange(len(edges))[:, None]
    member = np.kron(np.eye(len(names(fields))), member)
    sums = member * to_vector(outer(np.sqrt(diagonal(expansion.total[:count]))), fields)
    stated, true = (
        (sums @ matrix * sums).sum(axis=1) for matrix in (statistics.fisher, statistics.variance)
    )
    gain = np.maximum(stated, 0) / np.where(true > 0, true, np.inf) @ member
    score = statistics.y - statistics.fisher @ to_vector(expansion.fiducial[2 : count + 2], fields)
    inside = np.tile(np.arange(expansion.lmax - 1) < count, len(names(fields)))
    far_score, far_fisher = np.zeros((len(score), len(inside))), np.zeros((len(inside),) * 2)
    far_score[:, inside] = gain * score
    far_fisher[np.ix_(inside, inside)] = statistics.fisher * outer(np.sqrt(gain))
    return replace(expansion, far_score=far_score, far_fisher=far_fisher)


def in_bandpowers(
    expansion: Expansion, statistics: Statistics, binning: Binning, simulations: int
) -> Expansion:
    """The expansion of ln L from the bandpowers and their simulated covariance.

    The statistics must reach the expansion's last multipole.
    """
    fields, top = expansion.fields, expansion.lmax
    spectra, bandpowers = len(names(fields)), binning.matrix.shape[1]
    matrix = np.zeros((spectra, top - 1, bandpowers))
    matrix[:, : binning.high[-1] - 1] = binning.matrix.reshape(spectra, -1, bandpowers)
    matrix = matrix.reshape(-1, bandpowers)[:, np.tile(binning.high >= expansion.lmin, spectra)]
    rows = whitener(matrix.T @ statistics.variance @ matrix) @ matrix.T
    score = statistics.y - statistics.fisher @ to_vector(expansion.fiducial[2 : top + 1], fields)
    response, white = rows @ statistics.fisher, score @ rows.T
    return replace(
        with_far_terms(expansion, statistics, binning.high),
        score=white @ response,
        fisher=response.T @ response,
        misfit=(white**2).sum(axis=1),
        tail=tail_of(simulations, len(rows)),
    )
