"""What a job asks of whatever gives it y and F."""

from typing import Protocol

import numpy as np

from ...estimates.expansion import Expansion
from ...estimates.products import Products
from ...observation.residuals import Residuals
from ...refresh.follow import Fit
from ...sky.model import SkyModel


class Source(Protocol):
    """A saved product, or maps with the dense or the iterative engine. Every call is collective.

    A fiducial `dl` is (multipoles, fields, fields) D_l up to lmax_signal. A saved product has only
    its own, and is never asked for another.
    """

    @property
    def count(self) -> int:
        """The number of skies."""

    @property
    def residuals(self) -> Residuals | None:
        """Those that a cleaning may have left in each sky, to average the likelihood over."""

    def start(self, sky: SkyModel) -> np.ndarray:
        """The fiducial before any refresh."""

    def products(self, dl: np.ndarray) -> Products:
        """y, F and b of all multipoles."""

    def selected_products(self, dl: np.ndarray) -> Products:
        """Those that the pixel forms use, with their expansion."""

    def pilot(self, dl: np.ndarray) -> Expansion | None:
        """A rough expansion to choose a fiducial by, where that is much cheaper than a true one."""

    def worth_moving(self, fit: Fit, sky: SkyModel) -> bool:
        """Whether the fiducial can move to a best fit, and gains enough for the cost."""

    def release(self) -> None:
        """Free the engine's matrices, once sampling is all that is left."""
