"""A remark under a summary, and what its remedy would gain."""

from lcpi._records import record

TRUE_FIGURES = 1.0  # the gain of a remedy without which the printed coverage may be wrong
RIGHT_KIND = 0.5  # of one that changes the kind of model, after which the other notes may no longer apply
SLIGHT = 0.005  # the gain of one that improves the sets by an amount that is not measured


@record("note")
class Note:
    """Whole sentences. The summary gives every finding, but only the remedies that would gain most."""

    finding: str
    remedy: str = ""
    gain: float = 0.0  # roughly, in coverage at the same length; 0 if only the tests would change
