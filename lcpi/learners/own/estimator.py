"""`lcpi.Estimator`."""

from dataclasses import dataclass

from lcpi._checks import flag
from lcpi._errors import LcpiError
from lcpi._records import UserValue
from lcpi.learners.own.inspection import has_fit_and_predict, refuse_other_kinds


@dataclass(frozen=True)
class Estimator:
    """Your own model, to be given a DataFrame, or to be used as it is.

    The frame has the formula's terms under their own names, with factors as pandas categoricals. Under
    ``missing="keep"``, missing values reach the model as they are.

    Parameters
    ----------
    model : regressor
        Anything with ``fit`` and ``predict``, such as a pipeline that picks its columns by name. lcpi works on
        copies. Sampling weights reach it through ``sample_weight``.
    prefit : bool, default False
        The model is already fitted, **to other rows**, and predicts the response in its own units. It gets its
        columns in the order that it was fitted on. lcpi fits only the noise round it: by the GLM's variance
        model, unless a pair names another.

    Examples
    --------
    >>> import lcpi
    >>> from sklearn.linear_model import Ridge
    >>> data = lcpi.simulate.paper_model(d=2).sample(600, rng=1)
    >>> model = Ridge().fit(data[["x2", "x1"]][:300], data["y"][:300])
    >>> res = lcpi.fit("y ~ x1 + x2", data[300:], coverage=0.9, learner=lcpi.Estimator(model, prefit=True))
    >>> res.nobs
    300
    """

    model: UserValue
    prefit: bool = False

    def __post_init__(self) -> None:
        predicts = hasattr(self.model, "predict") and not isinstance(self.model, type)
        if not (predicts if flag(self.prefit, "prefit") else has_fit_and_predict(self.model)):
            raise LcpiError(
                f"Estimator needs an instance of a regressor, with fit and predict, not {self.model!r}."
            )
        refuse_other_kinds(self.model)
