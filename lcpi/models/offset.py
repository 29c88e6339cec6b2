"""`offset()` and `var_weights`, for a learner that was given the response less its offset."""

from lcpi._errors import LcpiError
from lcpi._records import record
from lcpi.densities.base import Density
from lcpi.densities.location_scale import LocationScale
from lcpi.densities.transformed import Shifted
from lcpi.formula.encoder import Design
from lcpi.learners.base import Fit
from lcpi.learners.regression import Laws, Wrapper, with_offsets


@record("offset")
class Offset(Wrapper):
    """Moves each law by the mean's offset. If the law has a scale, that is stretched by the variance's offset."""

    def predict_with(self, laws: Laws) -> Density:
        law, shift = laws.of(self.inner), laws.design.offset("mean")
        if isinstance(law, LocationScale):
            return with_offsets(law, laws.design)
        return law if shift is None else Shifted(law, shift)


def own_law_with_offset(fit: Fit, design: Design) -> Offset:
    """For a fit with a law of its own. That is refused if it cannot take these offsets."""
    if design.offset("variance") is not None:
        raise LcpiError(
            f"this learner gives a law of its own ({fit.own_law}), with no variance to weight. Leave out var_weights=, "
            "and any offset() in variance=, and make that column a predictor."
        )
    if design.offset("mean") is not None and fit.held_out().discrete:
        raise LcpiError(
            f"this learner gives a law of its own on whole numbers ({fit.own_law}), which an offset() would move off "
            "them. Make that column a predictor."
        )
    return Offset(fit.regression)
