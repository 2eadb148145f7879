"""The size of a job: its route, operations and memory, before any work is done."""

from dataclasses import dataclass

from ..basis import count_lines
from ..indexing import Modes
from ..instrument import Instrument
from ..maps import MAPS_AT_ONCE
from .pixel import COLUMNS_AT_ONCE, orders_per_pass
from .tiles import tile_width

# Operations that a matrix product does in the time of one elementwise step. It is a round figure,
# which moves only the forecast of time and the choice between routes.
ELEMENTWISE = 40
# The pixel route streams M in products that are too small for the full rate. That multiplies their
# time by the first of these. It is the second where F is square: M's symmetry then spares half of
# the operations, and leaves smaller products. They are fitted to benchmarks/speed.py and
# benchmarks/patches.py.
_STREAMING = 1.25, 2.0


@dataclass(frozen=True)
class Cost:
    """The operations and memory that a dense route needs for one covariance.

    `work` and `held` are bytes that every rank needs beside its share of the matrix.
    """

    route: str
    order: int
    flops: float
    cross_flops: float  # what crossing with a second map adds
    held: float
    work: float
    other_order: int = 0
    unshared_flops: float = 0.0  # what every rank does for itself

    def matrix_bytes(self, ranks: int) -> float:
        """On each rank. ScaLAPACK stores both triangles."""
        if self.route == "iterative":
            return 0.0
        orders = [n for n in (self.order, self.other_order) if n]
        if ranks > 1:
            return sum(8 * n**2 / ranks for n in orders)
        return sum(4 * n * (n + min(n, tile_width(n))) for n in orders)


def cost(instrument: Instrument, lmin: int, lmax: int, maps: int, route: str) -> Cost:
    """The cost of a route, or of the cheaper one for `auto`."""
    modes = Modes(instrument.pixels.fields, lmin, instrument.lmax)
    n, k = instrument.pixels.size, modes.size
    lines, channels = count_lines(instrument.pixels), 2 * (modes.lmax + 1)
    wanted = modes.first(lmax + 1) * modes.width
    transform = 2.0 * (n * channels + k * lines)
    held = 8.0 * (k * lines + n * channels)
    batch = 8.0 * min(maps, MAPS_AT_ONCE) * (2 * n + 2 * k + lines * channels)
    folds = 16.0 * n * lines * orders_per_pass(n, lines, modes.lmax)
    chunk = 8.0 * (COLUMNS_AT_ONCE // 2 * modes.width) * (n + k + lines * channels)

    def streaming(columns: int) -> float:
        each = transform + 2 * n * lines + 3 * ELEMENTWISE * k
        return columns * each * _STREAMING[lmax == modes.lmax] + 6.0 * n**2 * channels

    pixel = Cost(
        "pixel",
        n,
        n**3
        + channels * n * (n + ELEMENTWISE * lines)
        + streaming(wanted)
        + maps * (2.0 * n**2 + transform),
        wanted * 2 * (n**2 + transform),
        held,
        max(batch, folds + chunk, 8.0 * n * tile_width(n)),
    )
    flops = k**3 + k * lines * (k + ELEMENTWISE * channels) + 5.0 * ELEMENTWISE * k**2
    flops += maps * (2.0 * k**2 + transform)
    work = max(batch, 8.0 * channels**2 * lines, 8.0 * k * tile_width(k))
    if instrument.dense:
        flops, work = flops + n**3 + streaming(k), pixel.work
    cross = wanted * k * (2.0 * k + 10 * ELEMENTWISE)
    harmonic = Cost("harmonic", k, flops, cross, held, work, n * instrument.dense)
    if route == "auto":
        cheaper = instrument.noisy and harmonic.flops <= pixel.flops
        return harmonic if cheaper else pixel
    return harmonic if route == "harmonic" else pixel
