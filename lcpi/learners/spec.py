"""The choice of a learner, a family and a transform, and the fit of the model that they specify."""

from dataclasses import dataclass

from lcpi._errors import LcpiError, TooFewRowsError, collecting_warnings
from lcpi._progress import advancing, working
from lcpi.densities.transformed import Transform
from lcpi.learners.base import Learner
from lcpi.learners.candidates import (
    FitResult,
    FittedCandidate,
    NoiseSetting,
    add_noise,
    combine,
    held_out_density,
    pick_best,
)
from lcpi.learners.noise.families import FAMILIES, FamilyName
from lcpi.learners.noise.transforms import TransformName, make_transform
from lcpi.learners.sample import Sample

FEWEST_ROWS = 10  # for anything but the normal GLM


@dataclass(frozen=True)
class ModelSpec:
    """All that is needed to fit the same model again, on other rows."""

    learner: Learner
    family: FamilyName
    transform: TransformName | None
    seed: int

    @property
    def mixes(self) -> bool:
        """Whether the model is a mixture of candidates."""
        return self.family == "auto" or self.learner.combines

    def check(self, sample: Sample) -> None:
        if (random := sample.design.encoder.random) and not self.learner.has_random_effects:
            raise LcpiError(
                f'the random effect {next(iter(random.values()))[0].names[0]!r} needs learner="glm". With another '
                "learner, make its column a plain term, or give it as cluster= to predict for new levels."
            )
        if (rows := len(sample)) < FEWEST_ROWS and (self.learner.memorises or self.family != "normal"):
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
        names: list[str] = list(FAMILIES) if self.family == "auto" else [self.family]
        if not self.learner.has_robust_fit:
            return {self.family != "normal": names}
        wanted = {
            robust: [name for name in names if robust in FAMILIES[name].robust] for robust in (False, True)
        }
        return {robust: names for robust, names in wanted.items() if names}

    def _candidates(self, sample: Sample, transform: Transform | None, robust: bool) -> list[FittedCandidate]:
        with collecting_warnings() as warnings:
            target = sample if transform is None else sample.transformed(transform)
            fits = self.learner.fit(target.less_offset(), robust, self.seed)
        prefix = "robust " if robust and self.learner.has_robust_fit else ""
        families = self._families()
        setting = NoiseSetting(sample, transform, self.seed, self.mixes or len(families) > 1, warnings)
        return [
            candidate
            for label, fit in fits.items()
            for candidate in add_noise(setting, prefix + label, fit, families[robust])
        ]

    def fit(self, sample: Sample) -> FitResult:
        transforms = [
            make_transform(name, sample, self.family == "normal", self.mixes)
            for name in self._transforms(sample)
        ]
        steps = [(transform, robust) for transform in transforms for robust in self._families()]
        candidates: list[FittedCandidate] = []
        with working(len(steps) * (self.learner.steps + 1), "fitting"):
            for transform, robust in advancing(steps):
                try:
                    candidates += self._candidates(sample, transform, robust)
                except LcpiError:
                    if not candidates:  # another scale may fit perfectly, say, and is then just left out
                        raise
        model, kept = (combine if self.mixes else pick_best)(
            candidates, self.family, sample.weights_or_ones()
        )
        return FitResult(model, lambda: held_out_density(model, kept, sample))
