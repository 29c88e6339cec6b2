"""A regression's location and scale, with the shape of noise that a family has fitted."""

from dataclasses import replace

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._records import record
from lcpi.densities.location_scale import LocationScale, Predictive, as_location_scale
from lcpi.densities.shapes import Normal, Shape, Student
from lcpi.densities.tabulated import Tabulated, merged_shape
from lcpi.families.shape_family import ShapeFamily
from lcpi.families.t import LEAST_DF
from lcpi.learners.regression import Description, Laws, Wrapper


@record("shaped")
class Shaped(Wrapper):
    """All rows share the shape."""

    family: ShapeFamily | None  # None in a mixture, where the shapes of several families may have been merged
    shape: Shape
    stretch: float = 1.0  # multiplies the regression's scale
    most_scale: float = np.inf  # after the stretch

    def predict_with(self, laws: Laws) -> LocationScale:
        law = as_location_scale(laws.of(self.inner))
        scale = law.scale if self.stretch == 1 else law.scale * self.stretch
        if isinstance(law, Predictive) and isinstance(self.shape, Normal | Student):
            # The noise's own tails, and those from not knowing its scale, add up in 1 / df.
            df = 1 / (1 / law.df + 1 / self.shape.df) if isinstance(self.shape, Student) else law.df
            return Predictive(law.location, scale, df=np.maximum(df, np.minimum(law.df, LEAST_DF)))
        scale = scale if self.most_scale == np.inf else np.minimum(scale, self.most_scale)
        return LocationScale(law.location, scale, self.shape)

    def describe(self) -> Description:
        described = replace(self.inner.describe(), family=self.family, shape=self.shape)
        if self.family is not None:
            described = replace(described, notes=self.family.notes(self.shape))
        # A stretch other than 1, or a shape with no formula, was fitted to held-out residuals.
        includes_fit_error = self.stretch != 1 or not isinstance(self.shape, Normal | Student)
        return replace(described, plug_ins=()) if includes_fit_error else described


def merged(members: list[Shaped], weights: FloatArray) -> Shaped:
    """The shapes round one regression, as one part of a mixture. Even a lone table is remade, with fewer nodes."""
    if len(members) == 1 and not isinstance(members[0].shape, Tabulated):
        return replace(members[0], family=None)
    stretches = np.array([member.stretch for member in members])
    limits = np.array([member.most_scale for member in members])
    shape = merged_shape([member.shape for member in members], stretches, weights)
    return Shaped(members[0].inner, None, shape, 1.0, float(np.average(limits / stretches, weights=weights)))
