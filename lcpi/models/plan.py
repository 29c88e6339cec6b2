"""The choice of a learner, a family and a transform, and the fit of the model that they specify."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lcpi._arrays import BoolArray, FloatArray
from lcpi._errors import LcpiError, TooFewRowsError, collecting_warnings
from lcpi._parallel import each_result, once
from lcpi._progress import advancing, working
from lcpi.densities.base import Density, join
from lcpi.densities.transformed import Transform
from lcpi.families.table import COUNT_FAMILIES, SHAPE_FAMILIES, FamilyOption
from lcpi.learners.auto.counts import count_fits, counts_round
from lcpi.learners.base import Fit, Learner
from lcpi.models.candidates import (
    FitResult,
    FittedCandidate,
    NoiseSetting,
    add_noise,
    combine,
    held_out_density,
    pick_best,
    with_whole_score,
)
from lcpi.models.heaps import fit_heaps
from lcpi.models.model import WholeValues
from lcpi.models.piles import find_piles, fit_piles
from lcpi.models.transformed import TransformName, make_transform
from lcpi.samples.sample import Sample
from lcpi.samples.ties import LEAST_COUNT, LEAST_SHARE, tie_widths

FEWEST_ROWS = 10  # for anything but the normal GLM


@dataclass(frozen=True)
class ModelSpec:
    """All that is needed to fit the same model again, on other rows."""

    learner: Learner
    family: FamilyOption
    transform: TransformName | None
    seed: int
    discrete: bool = False
    piles: tuple[float, ...] = ()  # found once, so that every fold has the same
    n_jobs: int | None = None

    @property
    def mixes(self) -> bool:
        """Whether the model is a mixture of candidates."""
        return self.family == "auto" or self.learner.combines

    def with_piles_of(self, y: FloatArray) -> "ModelSpec":
        wanted = self.family == "auto" or (self.family == "empirical" and not self.discrete)
        return replace(self, piles=find_piles(y, self.discrete) if wanted else ())

    def check(self, sample: Sample) -> None:
        if (random := sample.design.encoder.random) and not self.learner.has_random_effects:
            raise LcpiError(
                f'the random effect {next(iter(random.values()))[0].names[0]!r} needs learner="glm". With another '
                "learner, make its column a plain term, or give it as cluster= to predict for new levels."
            )
        if (rows := len(sample)) < FEWEST_ROWS and (
            self.learner.memorises or self.family not in ("normal", *COUNT_FAMILIES)
        ):
            raise TooFewRowsError(
                f"this learner and family need at least {FEWEST_ROWS} complete rows, and there are {rows}. "
                'Use learner="glm" with family="normal".'
            )

    def _transforms(self, sample: Sample) -> list[TransformName | None]:
        if self.family == "auto" and self.transform is None:
            return [None, "log" if sample.y.min() > 0 else "asinh"]
        return [self.transform]

    def _families(self) -> dict[bool, list[str]]:
        """The families to try after the learner's plain fit (False) and after its robust one (True)."""
        if self.family in COUNT_FAMILIES:
            return {False: ["normal"]}  # which leaves the regression's own law as it is
        names: list[str] = list(SHAPE_FAMILIES) if self.family == "auto" else [self.family]
        if not self.learner.has_robust_fit:
            return {self.family != "normal": names}
        wanted = {
            False: [name for name in names if SHAPE_FAMILIES[name].after_plain_fit],
            True: [name for name in names if SHAPE_FAMILIES[name].after_robust_fit],
        }
        return {robust: names for robust, names in wanted.items() if names}

    def _candidates(
        self,
        sample: Sample,
        transform: Transform | None,
        robust: bool,
        whole: WholeValues | None,
    ) -> list[FittedCandidate]:
        with collecting_warnings() as warnings:
            target = sample if transform is None else sample.transformed(transform)
            fits = self.learner.fit(
                target if self.learner.takes_offset else target.less_offset(), robust, self.seed
            )
        prefix = "robust " if robust and self.learner.has_robust_fit else ""
        families = self._families()
        setting = NoiseSetting(sample, transform, self.seed, self.mixes or len(families) > 1, warnings, whole)
        found = [
            entry
            for label, fit in fits.items()
            for entry in add_noise(
                setting,
                prefix + label,
                fit,
                ["normal"] if fit.own_law and self.learner.combines else families[robust],
            )
        ]
        if (
            whole is not None
            and whole.low >= 0
            and self.family == "auto"
            and self.learner.memorises
            and transform is None
        ):
            label, fit = [
                (label, fit) for label, fit in fits.items() if fit.guide is None and not fit.own_law
            ][-1]
            found += add_noise(setting, label, counts_round(fit, sample, whole.low), ["normal"])
        return [with_whole_score(entry, setting) for entry in found]

    def _count_candidates(
        self, sample: Sample, whole: WholeValues, given: list[tuple[str, Fit]]
    ) -> list[FittedCandidate]:
        setting = NoiseSetting(sample, None, self.seed, True, [], whole)
        fits = [*count_fits(self.learner, sample, whole.low, self.seed), *given]
        return _as_they_are(fits, setting)

    def _whole_values(self, y: FloatArray) -> WholeValues | None:
        """Under "auto", a least or greatest value that many rows share is taken for a limit."""
        if not self.discrete:
            return None
        capped = self.family == "auto" and np.sum(y == y.max()) >= max(LEAST_SHARE * len(y), LEAST_COUNT)
        low = self.piles[0] + 1 if self.piles else 0.0 if y.min() >= 0 else -np.inf
        return WholeValues(
            low, float(y.max()) if capped else np.inf, lumped=bool(y.min() == low or low == -np.inf)
        )

    def _fit_outside_piles(self, sample: Sample, counts: list[tuple[str, Fit]]) -> FitResult:
        """`counts` are count laws that were fitted to the piled rows too."""
        whole, weights = self._whole_values(sample.y), sample.weights_or_ones()
        piled_below = (
            bool(self.piles) and max(self.piles) < sample.y.max()
        )  # a pile on top cuts the tail anyway
        transforms = [
            make_transform(name, sample, self.family == "normal", self.mixes, piled_below)
            for name in self._transforms(sample)
        ]
        steps = [(transform, robust) for transform in transforms for robust in self._families()]
        candidates: list[FittedCandidate] = []
        tasks = [partial(_or_error, partial(self._candidates, sample, *step, whole)) for step in steps]
        with working(len(tasks) + len(steps) * self.learner.steps * (self.n_jobs in (None, 1)), "fitting"):
            for found in advancing(each_result(tasks, self.n_jobs)):
                if not isinstance(found, LcpiError):
                    candidates += found
                elif not candidates:  # another scale may fit perfectly, say, and is then just left out
                    raise found
        if whole is not None and whole.low >= 0 and self.family == "auto":
            candidates += self._count_candidates(sample, whole, counts)
        model, kept = (combine if self.mixes else pick_best)(candidates, self.family, weights)
        model = replace(model, whole=whole)
        if whole is not None and self.family == "auto":
            heaps, factors = fit_heaps(held_out_density(model, kept, sample), sample.y, weights)
            model = replace(model, whole=replace(whole, heaps=heaps, factors=factors))
        return FitResult(model, lambda: held_out_density(model, kept, sample))

    def fit(self, sample: Sample) -> FitResult:
        if not self.piles:
            return self._fit_outside_piles(sample, [])
        others = ~np.isin(sample.y, self.piles)
        rest, counts = sample.take(others), []
        if self.discrete and self.piles[0] >= 0:
            counts = list(count_fits(self.learner, sample, self.piles[0], self.seed))
        on_others = [(f"{label} of all rows", _on_rows(fit, others)) for label, fit in counts]
        found = self._fit_outside_piles(replace(rest, ties=tie_widths(rest.y)), on_others)
        guide = (
            counts[-1][1].regression
            if counts
            else None
            if self.learner.memorises
            else found.model.candidates[0].regression
        )
        piles, chances = fit_piles(sample, self.piles, guide, self.learner.memorises, self.seed)
        model = replace(found.model, piles=piles)

        def held_out() -> Density:
            laws = [
                found.held_out(),
                *([found.model.densities(sample.design.take(~others))] * (not others.all())),
            ]
            return model.with_piles(join(laws).take(np.argsort(np.argsort(~others, kind="stable"))), chances)

        return FitResult(model, held_out)


def _or_error(step: Callable[[], list[FittedCandidate]]) -> list[FittedCandidate] | LcpiError:
    try:
        return step()
    except LcpiError as error:
        return error


def _as_they_are(fits: Iterable[tuple[str, Fit]], setting: NoiseSetting) -> list[FittedCandidate]:
    """The candidates of fits that have laws of their own."""
    return [
        with_whole_score(next(add_noise(setting, label, fit, ["normal"])), setting) for label, fit in fits
    ]


def _on_rows(fit: Fit, rows: BoolArray) -> Fit:
    return replace(fit, held_out=once(lambda: fit.held_out().take(rows)))
