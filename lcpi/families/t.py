"""`family="t"`: Student's law, with its degrees of freedom fitted by maximum likelihood."""

import numpy as np
import scipy

from lcpi._arrays import FloatArray, binned_counts, robust_spread
from lcpi._records import record
from lcpi.densities.shapes import Shape, Student
from lcpi.families.shape_family import Noise, Residuals, ShapeFamily, tapered

LEAST_DF = 2.05  # so that the fitted law has a standard deviation
MOST_DF = 200.0
_LOG_SQUARES = np.linspace(-25, 45, 1401)


def least_df(has_spike: bool) -> float:
    """A pile of tied responses looks like heavy tails to a t law, whose sd would then be many times that of y."""
    return 4.0 if has_spike else LEAST_DF


def fit_student(
    squares: FloatArray, weights: float | FloatArray = 1.0, least: float = LEAST_DF
) -> tuple[float, float]:
    """The maximum-likelihood degrees of freedom and scale, from squared residuals of order 1."""
    position = (np.log(squares + 1e-300) - _LOG_SQUARES[0]) / (_LOG_SQUARES[1] - _LOG_SQUARES[0])
    shares = binned_counts(position, len(_LOG_SQUARES), weights)
    values = np.exp(_LOG_SQUARES[shares > 0])
    shares = shares[shares > 0] / shares.sum()

    log_variance = 0.0  # each search starts from the last one's result

    def best_log_variance(df: float) -> float:
        nonlocal log_variance
        for _ in range(60):
            part = values / (values + df * np.exp(log_variance))
            step = ((df + 1) * shares @ part - 1) / max((df + 1) * shares @ (part * (1 - part)), 1e-12)
            log_variance = min(max(log_variance + min(max(step, -1.5), 1.5), -8), 40)
            if abs(step) < 1e-6:  # the error left is about its square
                break
        return log_variance

    def profile_score(inverse_df: float) -> float:
        df = 1 / inverse_df
        gamma = scipy.special.digamma((df + 1) / 2) - scipy.special.digamma(df / 2)
        return float(gamma - shares @ np.log1p(values / (df * np.exp(best_log_variance(df)))))

    if profile_score(1 / MOST_DF) >= 0:
        df = MOST_DF
    elif profile_score(1 / least) <= 0:
        df = least
    else:
        df = 1 / scipy.optimize.brentq(profile_score, 1 / MOST_DF, 1 / least, xtol=1e-12)
    return df, float(np.exp(best_log_variance(df) / 2))


@record("t-family")
class StudentFamily(ShapeFamily):
    """The GLM fits the degrees of freedom together with its coefficients. Other learners leave them to this."""

    after_plain_fit, after_robust_fit = False, True
    parameters = 1

    def fit(self, residuals: Residuals) -> Noise:
        df, stretch = residuals.df, 1.0
        if df is None or residuals.rescale:
            unit = robust_spread(residuals.z) or 1.0
            weights = 1.0 if residuals.weights is None else residuals.weights
            df, stretch = fit_student((residuals.z / unit) ** 2, weights, least_df(residuals.has_spike))
            stretch *= unit
        shape = tapered(Student(df), residuals.z / stretch) if residuals.transformed else Student(df)
        return Noise(shape, f"t with {df:.3g} degrees of freedom", stretch)

    def notes(self, shape: Shape) -> tuple[str, ...]:
        if not isinstance(shape, Student) or shape.df > LEAST_DF:
            return ()
        return (
            "The degrees of freedom are at their lower limit, so sd is set by that limit and says little; "
            'family="empirical" allows heavier tails.',
        )


FAMILY = StudentFamily()
