"""A small job as one map with its whole covariance, which has an exact pixel likelihood."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...engine.dense.exact import exact_order
from ...engine.instrument import Instrument
from ...engine.maps import Maps
from ...files.storage.cache import Cache, digest
from ...runtime.team import SOLO
from ..features import Feature
from ..job import Job
from ..resources.budget import budget_for
from ..resources.machine import Machine
from ..routing import REFERENCE_RATE
from ..sources.dense import Measurement
from ..sources.vectors import Data

# Up to this order and so many pixel values, the pixel likelihood takes seconds for a few skies.
LARGEST_EXACT, _MOST_VALUES = 3000, 12_000
# The mean of splits needs its own Fisher matrix too, which may take at most so long.
_MOST_SECONDS = 10.0


def is_small(job: Job) -> bool:
    """Whether a job can be taken as one map, and its pixel likelihood is then cheap."""
    plan = job.plan
    if plan.simulated or {Feature.PRODUCT, Feature.BY_MULTIPOLE} & set(plan.features):
        return False
    if (delensing := job.maps.setup.delensing) and delensing.partly:
        return False
    given = job.maps.whole.given
    order = size = given[0].pixels.size
    if Feature.APPROXIMATE_NOISE not in plan.features:
        order = exact_order(given[0], job.selection.reaching(plan.lmax_signal).modes)
    if order > LARGEST_EXACT or size > _MOST_VALUES or job.source.residuals:
        return False
    see_alike = len({digest(split.pixels, split.beam, split.templates) for split in given}) == 1
    if not plan.cross:
        return see_alike
    mean = budget_for(given[:1], job.start, plan.lmax_signal, 1)
    return see_alike and plan.form == "score" and mean.seconds(REFERENCE_RATE) < _MOST_SECONDS


def _of_mean(splits: Sequence[Instrument]) -> Instrument:
    first, count = splits[0], len(splits)
    common = 0.0 if first.common is None else first.common
    own = np.sum([split.noise_spectrum - common for split in splits], axis=0)
    noise = sum((split.noise for split in splits[1:]), first.noise)
    return replace(first, noise=noise / count**2, noise_spectrum=common + own / count**2)


def as_one_map(job: Job) -> Measurement:
    """On the dense route, and on this rank alone. Splits give their mean."""
    source = job.maps
    given, maps = source.whole.given, source.whole.data.maps
    if Feature.APPROXIMATE_NOISE in job.plan.features:
        given = replace(source.setup, dense_red_noise=True, machine=Machine(SOLO)).instruments
    mean = Maps.of(np.mean([split.read(slice(1)) for split in maps], axis=0))
    alone = Machine(SOLO), Cache.at(False), "auto", job.selection.low
    return Measurement([_of_mean(given)], Data([mean]), source.whole.lmax, *alone, exact_lmax=2)
