"""How a job is done: every decision, in one place."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..engine.iterative.cost import Forecast
from ..engine.iterative.effort import Scheme
from ..forms.selection import Selection
from .features import Feature, Features


@dataclass(frozen=True)
class Method:
    """The parts of the method that no option changes. Only `compat` asks for other values.

    Attributes
    ----------
    probes
        How much the iterative route does for its traces.
    corrects_low_block
        Whether that route's approximate low-l block is corrected before the hybrid uses it.
    seeded_by_data
        Whether the noise that makes up for a smoothing depends on the map.
    weights_follow_binning
        Whether maps with simulations are weighted by the true noise of a filter-and-bin map.
    far_terms
        Whether the score form of simulations is held in check far from the fiducial.
    uncoupled_far_terms
        Whether those of cross-spectra and of a residual are too, and by multipoles that stand
        alone.
    cleans_by_multipole
        Whether bands with no 1/f noise may be cleaned by multipole.
    routes_by_time
        Whether a job that fits a dense route may leave it for a quicker one.
    forecast
        That of the iterative route's time, by which it does.
    probes_all_signal
        Whether such a job keeps its data up to lmax_signal. If not, only the plainest jobs leave.
    bins_follow_simulations
        Whether a likelihood's default bins widen where its simulations are few.
    """

    probes: Scheme = Scheme.EARLY_STOPS
    corrects_low_block: bool = True
    seeded_by_data: bool = True
    weights_follow_binning: bool = True
    far_terms: bool = True
    uncoupled_far_terms: bool = True
    cleans_by_multipole: bool = True
    routes_by_time: bool = True
    forecast: type[Forecast] = Forecast
    probes_all_signal: bool = True
    bins_follow_simulations: bool = True


CURRENT = Method()


@dataclass(frozen=True)
class Plan:
    """What has been decided of a job.

    Attributes
    ----------
    features
        Those that the job has. They have passed the rules.
    nside
        The working resolution, which a saved product does not have.
    selection
        The spectra and multipoles that are used, with the last estimated multipole.
    lmax_signal
        The last multipole of the covariance.
    route
        "iterative", or as the option has it for the dense engine, which then takes the cheaper one.
    form
        As the option has it, until it is known which parameters vary, and `choice` settles it.
    lmax_probed
        The last multipole of the data that the iterative route uses, if a job takes that.
    """

    features: Features
    nside: int | None
    selection: Selection
    lmax_signal: int
    bins: int | Sequence[int] | None
    route: str
    form: str
    method: Method = CURRENT
    lmax_probed: int = 0

    @property
    def iterative(self) -> bool:
        return Feature.ITERATIVE in self.features

    @property
    def cross(self) -> bool:
        return Feature.CROSS in self.features

    @property
    def simulated(self) -> bool:
        """Whether the user's simulations give the bias and the covariance."""
        return Feature.SIMULATIONS in self.features or Feature.NOISE_SIMULATIONS in self.features
