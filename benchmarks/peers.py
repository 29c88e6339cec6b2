"""Other tools, brought to a set mean length. CatBoost is tuned; the rest have their default settings.

None of them takes a length, so each one's intervals are scaled or padded until their mean length on the
test rows is exactly the budget. Each function returns the error rate at each length.
"""

import numpy as np
from scipy.optimize import brentq
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import LinearRegression


def _scaled(centre, spread, y, lengths):
    return [np.mean(np.abs(y - centre) > length / 2 * spread / np.mean(spread)) for length in lengths]


def _padded(lower, upper, y, length):
    reach = np.abs(upper - lower).max() + length
    pad = brentq(lambda pad: np.maximum(upper - lower + 2 * pad, 0).mean() - length, -reach, reach)
    return np.mean((y < lower - pad) | (y > upper + pad))


def linear_constant(x, y, new_x, new_y, lengths):
    return _scaled(LinearRegression().fit(x, y).predict(new_x), 1.0, new_y, lengths)


def boosting_constant(x, y, new_x, new_y, lengths):
    return _scaled(
        HistGradientBoostingRegressor(random_state=0).fit(x, y).predict(new_x), 1.0, new_y, lengths
    )


def crepes_normalized(x, y, new_x, new_y, lengths):
    from crepes.extras import DifficultyEstimator

    forest = RandomForestRegressor(oob_score=True, random_state=0).fit(x, y)
    difficulty = DifficultyEstimator().fit(X=x, residuals=y - forest.oob_prediction_, scaler=True)
    return _scaled(forest.predict(new_x), difficulty.apply(new_x), new_y, lengths)


def quantile_forest(x, y, new_x, new_y, lengths):
    """Leaves of 5, and the central interval whose mean length is nearest the budget."""
    from quantile_forest import RandomForestQuantileRegressor

    tails = np.linspace(0.005, 0.49, 98)
    forest = RandomForestQuantileRegressor(min_samples_leaf=5, random_state=0).fit(x, y)
    lower, upper = np.split(forest.predict(new_x, quantiles=[*tails, *(1 - tails)]), 2, axis=1)
    nearest = [np.argmin(np.abs((upper - lower).mean(axis=0) - length)) for length in lengths]
    return [
        _padded(lower[:, i], upper[:, i], new_y, length) for i, length in zip(nearest, lengths, strict=True)
    ]


def mapie_cqr(x, y, new_x, new_y, lengths):
    """A quarter of the rows conformalise; each length gets the level that it was chosen for."""
    from mapie.regression import ConformalizedQuantileRegressor

    held, errors = np.random.default_rng(0).permutation(len(y)) % 4 == 0, []
    for level, length in zip((0.5, 0.8, 0.9), lengths, strict=True):
        model = ConformalizedQuantileRegressor(
            HistGradientBoostingRegressor(loss="quantile", random_state=0), level
        )
        ends = model.fit(x[~held], y[~held]).conformalize(x[held], y[held]).predict_interval(new_x)[1]
        errors.append(_padded(ends[:, 0, 0], ends[:, 1, 0], new_y, length))
    return errors


def _catboost(x, y, new_x, **options):
    """Stopped early on a fifth of the rows, then fitted again on all of them."""
    from catboost import CatBoostRegressor

    options |= {"verbose": False, "allow_writing_files": False, "thread_count": 1, "random_seed": 0}
    held = np.random.default_rng(0).permutation(len(y)) % 5 == 0
    trial = CatBoostRegressor(**options).fit(
        x[~held], y[~held], eval_set=(x[held], y[held]), early_stopping_rounds=50
    )
    return CatBoostRegressor(**options | {"iterations": trial.best_iteration_ + 1}).fit(x, y).predict(new_x)


def _two_models(x, y, new_x, new_y, lengths, logged):
    """One model's mean and another's variance, under the paper's rule for the normal or the lognormal law."""
    target, outcome = (np.log(y), np.log(new_y)) if logged else (y, new_y)
    centre, unit = target.mean(), target.std()
    mean = centre + unit * _catboost(x, (target - centre) / unit, new_x, learning_rate=0.05, iterations=1_500)
    uncertain = _catboost(
        x,
        (target - centre) / unit,
        new_x,
        loss_function="RMSEWithUncertainty",
        depth=5,
        learning_rate=0.05,
        iterations=1_000,
    )
    sd = unit * np.sqrt(uncertain[:, 1])
    mode, log_peak = (mean - sd**2, sd**2 / 2 - mean - np.log(sd)) if logged else (mean, -np.log(sd))

    def reach(level):
        return sd * np.sqrt(2 * np.maximum(log_peak - level, 0))

    def excess(level, length):
        return np.mean(2 * np.exp(mode) * np.sinh(reach(level)) if logged else 2 * reach(level)) - length

    levels = [brentq(excess, log_peak.min() - 500, log_peak.max(), args=(length,)) for length in lengths]
    return [np.mean(np.abs(outcome - mode) >= reach(level)) for level in levels]


def catboost_two_models(x, y, new_x, new_y, lengths):
    return _two_models(x, y, new_x, new_y, lengths, logged=False)


def catboost_two_models_log(x, y, new_x, new_y, lengths):
    return _two_models(x, y, new_x, new_y, lengths, logged=min(y.min(), new_y.min()) > 0)


PEERS = [
    catboost_two_models,
    catboost_two_models_log,
    linear_constant,
    boosting_constant,
    crepes_normalized,
    quantile_forest,
    mapie_cqr,
]
