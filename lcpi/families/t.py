"""Fitting the degrees of freedom and the scale of a t law to standardised residuals."""

import numpy as np
import scipy

from lcpi._arrays import FloatArray, binned_counts

LEAST_DF = 2.05  # so that the fitted law has a standard deviation
MOST_DF = 200.0
_LOG_SQUARES = np.linspace(-25, 45, 1401)


def least_df(piles_up: bool) -> float:
    """A pile of tied responses looks like heavy tails to a t law, whose sd would then be many times that of y."""
    return 4.0 if piles_up else LEAST_DF


def fit_student(
    squares: FloatArray, weights: float | FloatArray = 1.0, least: float = LEAST_DF
) -> tuple[float, float]:
    """The maximum-likelihood degrees of freedom and scale, from squared residuals of order 1."""
    position = (np.log(squares + 1e-300) - _LOG_SQUARES[0]) / (_LOG_SQUARES[1] - _LOG_SQUARES[0])
    shares = binned_counts(position, len(_LOG_SQUARES), weights)
    values, shares = np.exp(_LOG_SQUARES[shares > 0]), shares[shares > 0] / shares.sum()

    def best_log_variance(df: float) -> float:
        log_variance = 0.0
        for _ in range(60):
            part = values / (values + df * np.exp(log_variance))
            step = ((df + 1) * shares @ part - 1) / max((df + 1) * shares @ (part * (1 - part)), 1e-12)
            log_variance = float(np.clip(log_variance + np.clip(step, -1.5, 1.5), -8, 40))
            if abs(step) < 1e-11:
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
