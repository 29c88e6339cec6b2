"""`family="normal"`."""

import numpy as np

from lcpi._records import record
from lcpi.densities.shapes import Normal
from lcpi.families.shape_family import Noise, Residuals, ShapeFamily
from lcpi.formula.encoder import Part


@record("normal-family")
class NormalFamily(ShapeFamily):
    """Normal noise, which leaves the regression's law as it is unless its scale cannot be trusted."""

    heavy_tail_note = (
        "The log-variance's standard errors assume normal noise. These residuals have heavier tails, so the true "
        "ones may be {factor:.1f} times as large."
    )

    def titles(self) -> dict[Part, str]:
        return {"mean": "Mean", "variance": "Log-variance"}

    def fit(self, residuals: Residuals) -> Noise:
        if not residuals.rescale:
            return Noise(Normal(), "normal")
        stretch = max(float(np.sqrt(np.average(residuals.z**2, weights=residuals.weights))), 1.0)
        widened = f", with sd widened {stretch:.3g} times to match held-out rows" if stretch >= 1.005 else ""
        return Noise(Normal(), f"normal{widened}", stretch)


FAMILY = NormalFamily()
