"""The peak of a posterior within bounds, and its widths, from nothing but its values.

The posterior of r can be a thousand times narrower than its prior, can peak at its edge, and has a
long tail. So each parameter is first scanned over its whole range, which finds its scale, and only
then are all moved together.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .posteriors import Posteriors

LogDensity = Callable[[np.ndarray], float]

# A scan ends when no interval between its nodes can hold more than this share of the posterior.
# That gives a width to some 20%, which is enough for a scale.
_ROUGH_SHARE = 0.3
# It starts from so many even nodes. The limit on their number only bounds the time.
_FIRST_NODES, _MOST_NODES = 5, 600
# ln p is cut off this far below its peak, so that it can be interpolated past an infinity.
_DEPTH = 40.0
# Scans and climbs alternate until a scan raises ln p by less than this, and at most so often.
_LEAST_GAIN, _MOST_CLIMBS = 0.1, 3
# A climb works in units of the widths. It takes slopes over this step, and ends where they fall
# below this, which leaves ln p within about 1e-3 of its peak.
_SLOPE_STEP, _LEAST_SLOPE = 1e-3, 0.03
# A rough function is tilted at most so often, until it promises less than this. Each tilt is
# trusted over so many widths, and over fewer once it has misled.
_MOST_TILTS, _LEAST_TILTED_GAIN, _TILT_REACH = 8, 0.005, 3.0
# Over one width, ln p falls by 0.5 if it is Gaussian, by 0.8 if it is exponential, and by less if a
# bound cuts it. The widths of a rough function serve if it falls by less than this.
_MOST_FALL = 1.5


def scan(
    logp: Callable[[float], float], nodes: Sequence[float], share: float
) -> tuple[float, float, Posteriors]:
    """The best node, its ln p, and the posterior between the least and the greatest of `nodes`.

    One of the nodes must have a finite ln p. The interval that can hold the most of the posterior
    is halved, until none can hold more than `share` of it.
    """
    from scipy.interpolate import PchipInterpolator  # slow to import

    known = {node: logp(node) for node in set(nodes)}
    while True:
        grid = np.array(sorted(known))
        values = np.array([known[node] for node in grid])
        density, gaps = np.exp(values - values.max()), np.diff(grid)
        most = gaps * np.maximum(density[1:], density[:-1])
        least = gaps @ np.minimum(density[1:], density[:-1])
        middle = float(grid[most.argmax()] + gaps[most.argmax()] / 2)
        if most.max() <= share * least or middle in known or len(known) >= _MOST_NODES:
            break
        known[middle] = logp(middle)
    fine = np.interp(np.arange(8 * len(gaps) + 1) / 8, np.arange(len(grid)), grid)
    curve = PchipInterpolator(grid, np.maximum(values - values.max(), -_DEPTH))(fine)
    return float(grid[values.argmax()]), values.max(), Posteriors.tabulated(fine, curve[:, None])


def climb(
    logp: LogDensity, start: np.ndarray, widths: np.ndarray, bounds: np.ndarray
) -> np.ndarray:
    """The nearest peak. `bounds` is (parameters, 2), and `widths` need only be rough."""
    from scipy.optimize import minimize  # slow to import

    def point(step: np.ndarray) -> np.ndarray:
        return np.asarray(np.clip(start + step * widths, *bounds.T))

    first = logp(start)
    found = minimize(
        # The minimiser cannot step back from an infinity.
        lambda step: min(first - logp(point(step)), 1e3),
        np.zeros(len(start)),
        method="L-BFGS-B",
        bounds=(bounds - start[:, None]) / widths[:, None],
        options={"eps": _SLOPE_STEP, "gtol": _LEAST_SLOPE, "maxiter": 50},
    )
    return point(found.x) if found.fun < 0 else start


@dataclass(frozen=True)
class Peak:
    """A best fit. Each width is half of the central 68%, with the other parameters held there."""

    point: np.ndarray
    widths: np.ndarray

    def nodes(self, i: int, bounds: np.ndarray) -> list[float]:
        """The first values at which to scan parameter i: across its range, and about the peak."""
        low, high = bounds[i]
        near = self.point[i] + self.widths[i] * np.array([-4, -1, 0, 1, 4])
        return [*np.linspace(low, high, _FIRST_NODES), *np.clip(near, low, high)]


def _scanned(logp: LogDensity, peak: Peak, bounds: np.ndarray) -> tuple[Peak, float]:
    """Each parameter in turn moves to its best value. Also returns the ln p that is reached."""
    point, widths, height = peak.point.copy(), peak.widths.copy(), -np.inf
    for i, axis in enumerate(np.eye(len(point), dtype=bool)):
        point[i], height, posterior = scan(
            lambda value, axis=axis: logp(np.where(axis, value, point)),  # type: ignore[misc]
            peak.nodes(i, bounds),
            _ROUGH_SHARE,
        )
        widths[i] = posterior.width()[0]
    return Peak(point, widths), height


def refined(
    rough: LogDensity, logp: LogDensity, peak: Peak, bounds: np.ndarray
) -> tuple[Peak, bool]:
    """Find the peak of `logp` from that of its quick approximation `rough`.

    The approximation is tilted to have the true slope and is climbed, again and again.

    Also says whether that has converged, which it does if the two are alike enough.
    """
    point, steps, reach = peak.point, _SLOPE_STEP * peak.widths, _TILT_REACH
    height, tilt = logp(point), None
    for _ in range(_MOST_TILTS):
        if tilt is None:
            steps = np.where(point + np.abs(steps) > bounds[:, 1], -1, 1) * np.abs(steps)
            gaps = np.array([logp(point + step) - rough(point + step) for step in np.diag(steps)])
            tilt = (gaps - height + rough(point)) / steps
        if not np.isfinite(tilt).all():
            break

        def tilted(values: np.ndarray, tilt: np.ndarray = tilt) -> float:
            return rough(values) + float(tilt @ values)

        near = point[:, None] + np.outer(peak.widths, [-reach, reach])
        trial = climb(tilted, point, peak.widths, np.clip(near, bounds[:, :1], bounds[:, 1:]))
        if tilted(trial) - tilted(point) < _LEAST_TILTED_GAIN:
            return Peak(point, peak.widths), True
        if (higher := logp(trial)) > height:
            point, height, tilt = trial, higher, None
        else:
            reach = np.abs((trial - point) / peak.widths).max() / 3
    return Peak(point, peak.widths), False


def _has_widths(logp: LogDensity, peak: Peak, bounds: np.ndarray) -> bool:
    """Whether no width is too wide, by how far ln p falls towards the further bound."""
    signs = np.where(peak.point < bounds.mean(axis=1), 1, -1)
    beside = (np.clip(peak.point + step, *bounds.T) for step in np.diag(signs * peak.widths))
    height = logp(peak.point)
    return all(height - logp(point) < _MOST_FALL for point in beside)


def find_peak(
    logp: LogDensity, start: np.ndarray, bounds: np.ndarray, rough: LogDensity | None = None
) -> Peak:
    """Maximise ln p within (parameters, 2) finite `bounds`, from a start where it is finite.

    `rough` is a much quicker function that is like `logp`, and does most of the work if it can.
    """
    if not len(start):
        return Peak(start, start)
    if rough and np.isfinite(rough(start)):
        first = find_peak(rough, start, bounds)
        if logp(first.point) >= logp(start):
            peak, converged = refined(rough, logp, first, bounds)
            if converged and _has_widths(logp, peak, bounds):
                return peak
            start = peak.point
    peak, _ = _scanned(logp, Peak(start, np.zeros(len(start))), bounds)
    for _ in range(_MOST_CLIMBS):
        top = climb(logp, peak.point, peak.widths, bounds)
        peak, height = _scanned(logp, Peak(top, peak.widths), bounds)
        if height < logp(top) + _LEAST_GAIN:
            break
    return peak


def profiled(logp: LogDensity, peak: Peak, i: int, value: float, bounds: np.ndarray) -> np.ndarray:
    """The best point at which parameter i has this value."""
    point, held = peak.point.copy(), bounds.copy()
    point[i] = held[i] = np.clip(value, *bounds[i])
    possible = len(point) > 1 and np.isfinite(logp(point))
    return climb(logp, point, peak.widths, held) if possible else point


def ridge(
    logp: LogDensity, peak: Peak, i: int, bounds: np.ndarray
) -> Callable[[float], np.ndarray]:
    """The line through the peak along which the other parameters follow parameter i.

    It is returned as a function from a value of that parameter to a whole point.

    They keep to their line of degeneracy, which is the same as marginalising them where they are
    Gaussian.
    """
    low, high = bounds[i] - peak.point[i]
    step = np.clip(2 * peak.widths[i] * (1 if high > -low else -1), low, high)
    here, beside = (profiled(logp, peak, i, peak.point[i] + shift, bounds) for shift in (0, step))
    direction = (beside - here) / step
    return lambda value: np.clip(peak.point + (value - peak.point[i]) * direction, *bounds.T)
