"""Whether the labeled rows can tell a grouping's random effects apart."""

from itertools import combinations_with_replacement

import numpy as np

from lcpi._arrays import FloatArray, IntArray
from lcpi._errors import LcpiError, warn
from lcpi.formula.encoder import OWN_NOISE, Design, RandomEffects

LEAST_OWN_SHARE = (
    1e-6  # of a slope's size, that the earlier ones leave; with less, rounding spoils their covariance
)
FLAT = 1e-9  # an eigenvalue of a matrix with a unit diagonal


def check_random_effects(design: Design) -> None:
    """Refuse slopes that repeat each other, and warn of variances that the data cannot separate."""
    encoder = design.encoder
    for part, groupings in encoder.random.items():
        for effects in (effects for effects in groupings if len(effects.slopes) > 1):
            columns = _orthonormal(effects, effects.multipliers(design))
            has_noise = part == "mean" and encoder.values not in OWN_NOISE
            if not _are_separable(effects, columns, design.values[effects.grouping], has_noise):
                warn(
                    f"the data cannot separate the variances of the random effects of {effects.grouping[1:-1]!r}: "
                    "a slope's column is constant within each level, or the levels have too few rows. Their "
                    "standard deviations and correlations are arbitrary. Use fewer random slopes."
                )


def _orthonormal(effects: RandomEffects, columns: FloatArray) -> FloatArray:
    """Within each set of correlated effects."""
    columns = columns / np.maximum(np.abs(columns).max(axis=0), 1e-300)
    sets = []
    for own in effects.correlated:
        q, r = np.linalg.qr(columns[:, own])
        repeated = np.abs(r.diagonal()) < LEAST_OWN_SHARE * np.linalg.norm(columns[:, own], axis=0)[: len(r)]
        if repeated.any():
            raise LcpiError(
                f"the random slope {effects.names[own][int(np.argmax(repeated))]!r} is all but constant, or is "
                "determined by the other slopes. Leave it out; or if its values lie far from 0, subtract their mean."
            )
        sets.append(q)
    return np.hstack(sets)


def _are_separable(effects: RandomEffects, columns: FloatArray, codes: IntArray, has_noise: bool) -> bool:
    """Each variance or covariance adds a pattern to the rows' covariance matrix. None may be a sum of the others."""
    k = columns.shape[1]
    codes = np.where(
        codes < 0, codes.max() + 1 + np.arange(len(codes)), codes
    )  # each unknown group is its own
    grams = np.array([[np.bincount(codes, a * b) for a in columns.T] for b in columns.T])
    pairs = [pair for own in effects.correlated for pair in combinations_with_replacement(range(k)[own], 2)]
    # The inner products of the patterns z_a z_b' + z_b z_a', and last the noise's, which is the identity.
    inner = np.full((len(pairs) + 1,) * 2, float(len(codes)))
    for row, (a, b) in enumerate(pairs):
        inner[row, :-1] = [2 * (grams[a, c] @ grams[b, d] + grams[a, d] @ grams[b, c]) for c, d in pairs]
        inner[row, -1] = inner[-1, row] = 2 * grams[a, b].sum()
    inner = inner if has_noise else inner[:-1, :-1]
    sizes = np.sqrt(np.maximum(inner.diagonal(), 1e-20 * inner.diagonal().max()))
    return bool(np.linalg.eigvalsh(inner / np.outer(sizes, sizes))[0] > FLAT)
