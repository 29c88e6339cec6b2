"""statsmodels' own GLM for each part, started at the fixed point that lcpi found."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lcpi._arrays import FloatArray
from lcpi.formula.encoder import Design, Part
from lcpi.learners.glm.learner import Glm
from lcpi.learners.glm.reml import LEAST_WEIGHT

if TYPE_CHECKING:
    from statsmodels.genmod.generalized_linear_model import GLMResults


def statsmodels_fit(glm: Glm, part: Part, design: Design, y: FloatArray) -> "GLMResults":
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM

    law = glm.predict(design)
    location, scale = law.location, law.scale
    linear = glm.part(part)
    kept = ~linear.aliased
    # Arrays with names, not a formula: statsmodels' formula layer differs between its versions.
    matrix = pd.DataFrame(design.matrix(part)[:, kept], columns=np.array(design.layout(part).names)[kept])
    if part == "mean":
        response = pd.Series(y, name=design.encoder.response.label)
        model = GLM(response, matrix, family=families.Gaussian(), var_weights=scale**-2.0)
        return model.fit(start_params=linear.coefficients[kept], scale=1.0, use_t=True, maxiter=2)
    one_minus_leverage = np.maximum(
        1 - np.sum((design.matrix("mean") @ glm.mean.root) ** 2, axis=1) / scale**2, LEAST_WEIGHT
    )
    squares = np.where(
        one_minus_leverage > LEAST_WEIGHT,
        np.maximum((y - location) ** 2 / one_minus_leverage, 1e-12 * scale**2),
        scale**2,
    )
    family = families.Gamma(families.links.Log())
    model = GLM(
        pd.Series(squares, name="squared residual"), matrix, family=family, var_weights=one_minus_leverage
    )
    return model.fit(start_params=linear.coefficients[kept], scale=2.0, maxiter=2)
