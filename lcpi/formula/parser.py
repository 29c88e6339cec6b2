"""The algebra of terms: +, -, :, *, /, ^ and the dot.

patsy's parser is not used because it knows neither the dot, backticks nor R's names, recurses once for
each term, and expands (a + b + ...)**k with no limit.
"""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import TypeAlias

from lcpi._errors import LcpiError, warn
from lcpi.formula.syntax import MAX_DEPTH, NAME, NUMBER, STRING, Expression, called_name, parse_expression

MAX_COLUMNS = 2_000  # of a linear model, whose cost grows as their cube
MAX_FEATURES = 100_000  # for any other learner
MAX_CHARACTERS = 2_000_000
MAX_ORDER = 8  # factors in one interaction

Term: TypeAlias = tuple[Expression, ...]
_QUOTED = re.compile(rf"{STRING}|`[^`]*`")
_TOKEN = re.compile(rf"\s*(?:(?P<word>{NAME}|`[^`]*`)|(?P<other>{NUMBER}|\*\*|\S))")
_ATTRIBUTE = re.compile(r"\.\w+")
_BRACKET = re.compile(r"\s*[(\[]")
_DRIFT = re.compile(r"ar\s*\(.*\)", re.DOTALL)
_HINTS = {
    "|": "put a random effect in brackets of its own, as in (1 | group)",
    "%": "for a %in% b write b/a, and put arithmetic inside I()",
    "$": "name the column alone, without its frame",
    **dict.fromkeys("<>=!&", "put a comparison inside I(), as in I(x > 0)"),
}


@dataclass(frozen=True)
class RandomTerm:
    """Correlated random effects: an intercept or slopes or both, for each combination of some columns' levels."""

    groups: Term
    intercept: bool
    slopes: tuple[Term, ...]
    typed: str = field(compare=False)  # the whole term, with its brackets
    time: Expression | None = None  # for ar(): the column in which the one effect drifts


@dataclass(frozen=True)
class Side:
    """The right side of a formula."""

    terms: tuple[Term, ...]
    intercept: bool | None = None  # None until the formula says
    offsets: tuple[Expression, ...] = ()
    random: tuple[RandomTerm, ...] = ()

    def variables(self) -> list[Expression]:
        """Every expression that must be evaluated, apart from the groups of random effects."""
        slopes = (variable for term in self.random for slope in term.slopes for variable in slope)
        times = (term.time for term in self.random if term.time is not None)
        return [*self.factors(), *self.offsets, *slopes, *times]

    def factors(self) -> list[Expression]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))


def term_label(term: Term) -> str:
    return ":".join(factor.label for factor in term)


def split(formula: object, argument: str) -> tuple[str, str]:
    """The text on each side of the tilde."""
    example = '"y ~ x1 + x2"' if argument == "formula" else '"~ x1 + x2"'
    if not isinstance(formula, str):
        raise LcpiError(f"{argument} must be text such as {example}, not {type(formula).__name__}.")
    if len(formula) > MAX_CHARACTERS:
        raise LcpiError(
            f"{argument} is over {MAX_CHARACTERS:,} characters long. Write y ~ . for all columns."
        )
    depth, tildes = 0, []
    for position, character in enumerate(_masked(formula)):
        depth += (character in "([") - (character in ")]")
        if character == "~" and depth == 0:
            tildes.append(position)
    if len(tildes) != 1 or bool(formula[: tildes[0]].strip()) != (argument == "formula"):
        wanted = "the response" if argument == "formula" else "nothing"
        raise LcpiError(f"{argument} {formula!r} must have one ~ with {wanted} on its left, as in {example}.")
    return formula[: tildes[0]], formula[tildes[0] + 1 :]


def _masked(text: str) -> str:
    """The text with its quoted parts blotted out, so that their brackets do not count."""
    return _QUOTED.sub(lambda found: "_" * len(found[0]), text)


def parse_side(
    text: str, columns: Collection[str], not_in_dot: Collection[str], most: int, has_own_ar: bool = False
) -> Side:
    """`most` terms may be added; crossing them may give no more than `MAX_COLUMNS`. The user's own `ar` wins."""
    parser = _Parser(text, columns, not_in_dot, most, has_own_ar)
    side = parser.sum(0)
    if parser.token:
        raise parser.error(f"did not expect {parser.token!r}")
    offsets = [term for term in side.terms if any(called_name(factor.tree) == "offset" for factor in term)]
    if crossed := [term for term in offsets if len(term) > 1]:
        raise LcpiError(f"term {term_label(crossed[0])!r}: an offset cannot be crossed. Add it with +.")
    terms = tuple(term for term in side.terms if term not in offsets)
    return Side(terms, side.intercept is not False, tuple(term[0] for term in offsets), side.random)


def _distinct(terms: Iterable[Term], most: int = MAX_COLUMNS) -> tuple[Term, ...]:
    seen: dict[frozenset[Expression], Term] = {}
    for count, term in enumerate(terms):
        seen.setdefault(frozenset(term), term)
        if len(seen) > most or count > 100 * most:
            raise LcpiError(
                f"the formula expands past {most:,} design columns at the term {term_label(term)!r}. "
                f"Use fewer columns or interactions. Your own learner, such as a lasso, may have {MAX_FEATURES:,}."
            )
        if len(term) > MAX_ORDER:
            raise LcpiError(f"the term {term_label(term)!r} crosses over {MAX_ORDER} factors. Use fewer.")
    return tuple(seen.values())


def _crossed(left: Iterable[Term], right: tuple[Term, ...]) -> tuple[Term, ...]:
    return _distinct(tuple(dict.fromkeys(first + second)) for first in left for second in right)


class _Parser:
    """Recursive descent, with one method for each level of precedence."""

    def __init__(
        self, text: str, columns: Collection[str], not_in_dot: Collection[str], most: int, has_own_ar: bool
    ) -> None:
        self.most, self.has_own_ar = most, has_own_ar
        self.text, self.masked, self.columns, self.not_in_dot = text, _masked(text), columns, not_in_dot
        self.expression = cache(partial(parse_expression, columns=columns))
        self.start = self.end = 0
        self.token, self.is_word = "", False
        self.advance()

    def advance(self) -> str:
        """Move to the next token, and return the one left behind."""
        previous, found = self.token, _TOKEN.match(self.text, self.end)
        self.is_word = bool(found and found["word"])
        self.start, self.end = found.span(found.lastgroup or 0) if found else (len(self.text),) * 2
        while self.is_word:  # a factor runs on through its calls, subscripts and attributes
            if more := _ATTRIBUTE.match(self.masked, self.end):
                self.end = more.end()
            elif more := _BRACKET.match(self.masked, self.end):
                self.end = self.closing(more.end())
            else:
                break
        self.token = self.text[self.start : self.end]
        return previous

    def closing(self, position: int) -> int:
        depth = 1
        for index in range(position, len(self.masked)):
            depth += (self.masked[index] in "([") - (self.masked[index] in ")]")
            if depth == 0:
                return index + 1
        raise self.error("a bracket is never closed")

    def error(self, problem: str) -> LcpiError:
        hint = _HINTS.get(self.token, "join terms with +, and put unusual column names in backticks")
        near = self.text[max(self.start - 30, 0) : self.end + 30].strip()
        return LcpiError(f"cannot read the formula near {near!r}: {problem}; {hint}.")

    def sum(self, depth: int) -> Side:
        if depth > MAX_DEPTH:
            raise self.error("its brackets are nested too deeply")
        terms: dict[frozenset[Expression], Term] = {}
        intercept, first = None, True
        random: dict[RandomTerm, None] = {}
        while first or self.token in ("+", "-"):
            adding = (self.advance() if self.token in ("+", "-") else "+") == "+"
            if adding and self.token in ("+", "-"):  # y ~ x + -1
                adding = self.advance() == "+"
            side, first = self.product(depth), False
            intercept = intercept if side.intercept is None else side.intercept == adding
            if side.random and not adding:
                raise self.error("a random effect can only be added")
            random |= dict.fromkeys(side.random)
            if adding:
                terms.update({frozenset(term): terms.get(frozenset(term), term) for term in side.terms})
                if len(terms) > self.most:
                    _distinct(terms.values(), self.most)
            elif side.terms and not [term for term in side.terms if terms.pop(frozenset(term), None)]:
                self.removed_nothing(side.terms[0])
        return Side(tuple(terms.values()), intercept, random=tuple(random))

    def removed_nothing(self, term: Term) -> None:
        for factor in term:
            if not factor.columns:
                parse_expression(f"`{factor.label}`", self.columns)  # names the nearest column
        warn(
            f"the formula removes {term_label(term)!r}, which is not among its terms. To subtract, use I(a - b)."
        )

    def product(self, depth: int) -> Side:
        left = self.interaction(depth)
        while self.token in ("*", "/"):
            nested = self.advance() == "/"
            right = self.interaction(depth)
            self.refuse_arithmetic(left, right)
            outer = (tuple(left.factors()),) if nested else left.terms
            left = Side(
                _distinct(left.terms + (() if nested else right.terms) + _crossed(outer, right.terms))
            )
        return left

    def interaction(self, depth: int) -> Side:
        left = self.power(depth)
        while self.token == ":":
            self.advance()
            right = self.power(depth)
            self.refuse_arithmetic(left, right)
            left = Side(_crossed(left.terms, right.terms))
        return left

    def refuse_arithmetic(self, left: Side, right: Side) -> None:
        if left.random or right.random:
            raise LcpiError(
                "a random effect cannot be crossed with a term. For a random slope, write (x | group)."
            )
        if left.intercept is not None or right.intercept is not None:
            raise LcpiError(
                "0 and 1 stand for the intercept and cannot be crossed. Put arithmetic inside I()."
            )
        if len(left.terms) == 1 and left.terms == right.terms:
            label = term_label(left.terms[0])
            raise LcpiError(
                f"{label} crossed with itself is just {label}. For its square, write I({label}**2)."
            )

    def power(self, depth: int) -> Side:
        base = self.atom(depth)
        if self.token not in ("^", "**"):
            return base
        self.advance()
        exponent = self.advance()
        if len(base.terms) == 1:
            label = term_label(base.terms[0])
            raise LcpiError(
                f"in a formula, {label}^{exponent} crosses {label} with itself and gives just {label}. "
                f"For the power, write I({label}**{exponent})."
            )
        if not re.fullmatch("[1-9][0-9]{0,8}", exponent) or base.intercept is not None or base.random:
            raise self.error("terms can only be crossed to a whole power, as in (a + b)^2")
        terms = base.terms
        for _ in range(min(int(exponent), len(base.terms)) - 1):
            terms = _distinct(terms + _crossed(terms, base.terms))
        return Side(terms)

    def random_effects(self, effects: Side, depth: int, opening: int) -> Side:
        """The rest of `(x | g)` or `(x || a/b)`, from the bar. `opening` is the place of its bracket."""
        self.advance()
        independent = self.token == "|" and bool(self.advance())
        groups = self.product(depth)
        if effects.random or not groups.terms:
            raise LcpiError("a random effect is written (1 | group), (x | group) or (x || group).")
        intercept = effects.intercept is not False
        if not (intercept or effects.terms):
            raise LcpiError(
                f"the random effect of {term_label(groups.terms[0])!r} has no intercept and no slope."
            )
        sets = [(intercept, effects.terms)]
        if independent:  # as in lme4, each term stands alone, but a factor's own effects stay correlated
            sets = [(True, ())] if intercept else []
            sets += [(False, (term,)) for term in effects.terms]
        whole = self.text[opening : self.end]
        return Side(
            (), random=tuple(RandomTerm(group, *own, whole) for group in groups.terms for own in sets)
        )

    def drift(self, depth: int) -> Side:
        """`ar(t)` or `ar(t | g)`."""
        typed = self.advance()
        inside = _Parser(typed[typed.index("(") + 1 : -1], self.columns, self.not_in_dot, self.most, True)
        time = inside.expression(inside.advance()) if inside.is_word else None
        groups: tuple[Term, ...] = ((),)
        if inside.token == "|" and inside.advance() and inside.is_word:
            groups = inside.product(depth + 1).terms
        if time is None or inside.token or typed.rstrip(" )").endswith("|"):
            raise LcpiError(
                f"cannot read {typed!r}. Write ar(t) or ar(t | group), where t is the column of times. It is always "
                "of order 1, in continuous time."
            )
        if not time.is_column:
            raise LcpiError(
                f"term {typed!r}: ar() takes a column of times, and {time.label!r} is none. Check its spelling, or "
                "compute it as a column first."
            )
        return Side((), random=tuple(RandomTerm(group, True, (), typed, time) for group in groups))

    def atom(self, depth: int) -> Side:
        if _DRIFT.fullmatch(self.token) and not self.has_own_ar:
            return self.drift(depth)
        if self.is_word:
            return Side(((self.expression(self.advance()),),))
        if self.token in ("0", "1"):
            return Side((), self.advance() == "1")
        if self.token == ".":
            self.advance()
            return Side(
                _distinct(
                    ((Expression.of_column(n),) for n in self.columns if n not in self.not_in_dot), self.most
                )
            )
        if self.token == "(":
            opening = self.start
            self.advance()
            inside = self.sum(depth + 1)
            if self.token == "|":
                inside = self.random_effects(inside, depth + 1, opening)
            if self.token != ")":
                raise self.error("expected a closing bracket")
            self.advance()
            return inside
        if re.fullmatch(NUMBER, self.token):
            raise self.error(f"the number {self.token} is not a term, and arithmetic belongs inside I()")
        raise self.error(
            f"expected a term, not {self.token!r}" if self.token else "a term is missing at its end"
        )
