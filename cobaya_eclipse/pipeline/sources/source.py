"""What a job asks of whatever gives it y and F."""

from typing import TYPE_CHECKING, Protocol

import numpy as np

from ...estimates.expansion import Expansion
from ...estimates.products import Products
from ...estimates.residuals import Residuals
from ...forms.selection import Selection
from ...options.options import Options
from ...refresh.follow import Fit
from ...sky.model import SkyModel

if TYPE_CHECKING:
    from .measured import Measured


class Source(Protocol):
    """A saved product, or maps with the dense or the iterative engine. Every call is collective.

    A fiducial `dl` is (multipoles, fields, fields) D_l up to lmax_signal. A saved product has only
    its own, and is never asked for another.
    """

    @property
    def count(self) -> int:
        """The number of skies."""

    @property
    def map_names(self) -> list[str]:
        """How messages name each of the maps that are crossed."""

    @property
    def fiducial_r(self) -> float | None:
        """The r of the fiducial that the user stated, or None if that was a file."""

    @property
    def cuts_low_multipoles(self) -> bool:
        """Whether `selected_products` lack the multipoles below `ell_range`."""

    @property
    def residuals(self) -> Residuals | None:
        """Those that a cleaning may have left in each sky, to average the likelihood over."""

    def start(self, sky: SkyModel) -> np.ndarray:
        """The fiducial before any refresh."""

    def as_fiducial(self, dl: np.ndarray) -> np.ndarray:
        """The fiducial that stands for a sky."""

    def products(self, dl: np.ndarray) -> Products:
        """y, F and b of all multipoles."""

    def selected_products(self, dl: np.ndarray) -> Products:
        """Those that the pixel forms use, with their expansion."""

    def expansion(self, dl: np.ndarray) -> Expansion:
        """The slope and the curvature of ln L at the fiducial, with the exact low block."""

    def pilot(self, dl: np.ndarray) -> Expansion | None:
        """A rough expansion to choose a fiducial by, where that is much cheaper than a true one."""

    def worth_moving(self, fit: Fit, sky: SkyModel) -> bool:
        """Whether the fiducial can move to a best fit, and gains enough for the cost."""

    def with_simulated_sky(self, sky: SkyModel) -> "Source":
        """The same, where the user's simulations hold the fiducial of this model."""

    def obstacle(self, form: str, selection: Selection) -> str | None:
        """Why it cannot give a pixel form that the rules allow."""

    def check_exact_lmax(self, asked: int) -> None:
        """Refuse an exact part of the hybrid that it cannot give."""

    def check_analysis(self, options: Options, sky: SkyModel, form: str) -> None:
        """Warn where a likelihood's options are at odds with how y and F were made."""

    def warn_if_far(self, fit: Fit) -> None:
        """Warn of a best fit to which the fiducial could not move."""

    def check_splits(self, dl: np.ndarray) -> None:
        """Warn of splits that differ by more than their noise, where the maps are at hand."""

    def measured(self) -> "Measured":
        """The maps and their engine. The rules keep a product from whatever asks for them."""

    def release(self) -> None:
        """Free the engine's matrices, once sampling is all that is left."""
