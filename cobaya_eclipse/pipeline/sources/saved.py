"""A result of `estimate`, in place of the maps."""

from dataclasses import dataclass

import numpy as np

from ...estimates.products import Products
from ...observation.residuals import Residuals
from ...refresh.follow import Fit
from ...sky.model import SkyModel


@dataclass(frozen=True)
class Saved:
    """A `Source` that has the products of one fiducial, and no other."""

    stored: Products

    @property
    def count(self) -> int:
        return len(self.stored.statistics.y)

    @property
    def residuals(self) -> Residuals | None:
        return self.stored.residuals

    def start(self, sky: SkyModel) -> np.ndarray:
        return self.stored.fiducial

    def products(self, dl: np.ndarray) -> Products:
        return self.stored

    selected_products = products

    def pilot(self, dl: np.ndarray) -> None:
        return None

    def worth_moving(self, fit: Fit, sky: SkyModel) -> bool:
        return False

    def release(self) -> None:
        """A product holds no matrix beyond those that its likelihood needs."""
