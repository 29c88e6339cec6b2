"""A Gaussian process, for smooth interactions.

scikit-learn's has no leave-one-out predictions, and its gradient takes rows² × features of memory.
"""

import numpy as np
import scipy

from lcpi._arrays import FloatArray, blocks
from lcpi._progress import pulse
from lcpi._records import record
from lcpi.linear.information import inverse_root
from lcpi.linear.leave_out import changes_without
from lcpi.samples.sample import FeatureSample

TUNING_ROWS = 600  # the marginal likelihood costs the cube of this
CENTRES = 1_000  # of the Nyström approximation; it is exact up to this many rows
FEWER_CENTRES = (150, 300, 450)
THINNING_ERROR = 0.08  # of the residuals' sd; it adds under 1% to the squared error of this one method
PRIOR = 0.5  # the precision of each log relevance
STEPS = 25  # of the optimiser; the length scales need not be precise


def _distances(left: FloatArray, right: FloatArray) -> FloatArray:
    pulse()
    squares = left @ (-2 * right.T)
    squares += np.sum(left**2, axis=1)[:, None]
    squares += np.sum(right**2, axis=1)
    return np.sqrt(np.abs(squares, out=squares), out=squares)  # rounding may leave one just below 0


def _matern(left: FloatArray, right: FloatArray) -> FloatArray:
    distance = _distances(left, right)
    decay = np.exp(-distance)
    distance += 1
    distance *= decay
    return distance


@record("process")
class GaussianProcess:
    """A sum of Matérn (3/2) kernels."""

    relevance: FloatArray  # one over each feature's length scale
    centres: FloatArray
    coefficients: FloatArray

    def __call__(self, features: FloatArray) -> FloatArray:
        parts = (features[rows] * self.relevance for rows in blocks(len(features), 256))
        return np.concatenate([_matern(part, self.centres) @ self.coefficients for part in parts])


def _tune(features: FloatArray, target: FloatArray, weights: FloatArray) -> tuple[FloatArray, float]:
    """Each feature's relevance and the noise-to-signal ratio, by marginal likelihood with weak priors."""
    count, width = features.shape
    start = np.append(np.full(width, -0.5 * np.log(width)), -1.0)

    def loss(parameters: FloatArray) -> tuple[float, FloatArray]:
        scaled = features * np.exp(parameters[:-1])
        noise = np.exp(parameters[-1]) / weights
        distance = _distances(scaled, scaled)
        decay = np.exp(-distance)
        root = scipy.linalg.cholesky((1 + distance) * decay + np.diag(noise), lower=True, check_finite=False)
        inverse = scipy.linalg.lapack.dpotri(root, lower=True)[0]
        inverse += np.tril(inverse, -1).T
        solved = inverse @ target
        signal = max(target @ solved / count, 1e-12)
        sensitivity = inverse - np.outer(solved, solved / signal)
        by_noise = np.diag(sensitivity) @ noise / 2
        sensitivity *= decay
        by_relevance = np.sum(scaled * (sensitivity @ scaled), axis=0) - sensitivity.sum(axis=1) @ scaled**2
        shift = parameters - start
        prior = np.append(np.full(width, PRIOR), 0.05) * shift
        value = count / 2 * np.log(signal) + np.log(np.diag(root)).sum() + prior @ shift / 2
        return value / count, (np.append(by_relevance, by_noise) + prior) / count

    bounds = [(-8, 3)] * width + [(-12, 5)]
    best = scipy.optimize.minimize(
        loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxfun": STEPS, "ftol": 1e-4}
    ).x
    return np.exp(best[:-1]), float(np.exp(best[-1]))


def _thinned(process: GaussianProcess, features: FloatArray, target: FloatArray) -> GaussianProcess:
    """Nearly the same function from fewer centres, if there is one, since each costs time at every prediction."""
    counts = [count for count in FEWER_CENTRES if 1.5 * count <= len(process.centres)]
    if not counts:
        return process
    kernels = _matern(process.centres, process.centres)
    np.fill_diagonal(kernels, 1 + 1e-8)
    # Pivoting takes next the centre that those before it say least about.
    fitted = process(features)
    centres = process.centres[scipy.linalg.lapack.dpstrf(kernels)[1] - 1]
    for count in counts:
        whitening = inverse_root(_matern(centres[:count], centres[:count]) + 1e-8 * np.eye(count))
        columns = _matern(features * process.relevance, centres[:count]) @ whitening
        root = inverse_root(columns.T @ columns + 1e-6 * np.eye(count))
        slopes = root @ (root.T @ (fitted @ columns))
        if np.std(fitted - columns @ slopes) < THINNING_ERROR * np.std(target - fitted):
            return GaussianProcess(process.relevance, centres[:count], whitening @ slopes)
    return process


def fit_process(sample: FeatureSample, seed: int) -> tuple[GaussianProcess, FloatArray]:
    """The predictor and its held-out predictions."""
    features = sample.features.astype(float)
    target = sample.target
    weights = sample.weights_or_ones()
    shuffled = np.random.default_rng(seed).permutation(len(target))
    some = shuffled[:TUNING_ROWS]
    relevance, noise = _tune(features[some], target[some], weights[some])
    scaled = features * relevance
    centres = np.unique(scaled[shuffled[:CENTRES]], axis=0)
    # Nyström: regression on the centres' kernels, in coordinates where the penalty is the identity.
    whitening = inverse_root(_matern(centres, centres) + 1e-8 * np.eye(len(centres)))
    parts = list(blocks(len(target), 1_024))
    products = noise * np.eye(len(centres))
    moments = np.zeros(len(centres))
    for rows in parts:
        columns = _matern(scaled[rows], centres) @ whitening * np.sqrt(weights[rows])[:, None]
        products += columns.T @ columns
        moments += (target[rows] * np.sqrt(weights[rows])) @ columns
    root = inverse_root(products)
    coefficients, root = whitening @ (root @ (root.T @ moments)), whitening @ root
    process = GaussianProcess(relevance, centres, coefficients)
    checked = shuffled[: 3 * CENTRES]
    thinned = _thinned(process, features[checked], target[checked])
    if folds := sample.splitter.leave_out(seed):
        fitted = process(features)
        scores = weights * (target - fitted)
        return thinned, fitted + changes_without(
            folds, lambda rows: _matern(scaled[rows], centres) @ root, scores, weights
        )
    held_out = np.empty(len(target))
    for rows in parts:
        kernels = _matern(scaled[rows], centres)
        one_minus_leverage = np.maximum(1 - weights[rows] * np.sum((kernels @ root) ** 2, axis=1), 1e-6)
        held_out[rows] = target[rows] - (target[rows] - kernels @ coefficients) / one_minus_leverage
    return thinned, held_out
