"""Reading a formula into terms, within limits on its size.

formulaic does the algebra of terms and chooses the contrasts. It only ever sees placeholders, so
its `eval` never meets the user's text.
"""

import functools
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Token

from fdmix.errors import warn
from fdmix.families import Family
from fdmix.formula import habits
from fdmix.formula.factors import Factor, in_formula, read_factor
from fdmix.formula.levels import Levels
from fdmix.formula.operators import Reading
from fdmix.formula.transforms import Smooth, Transform

MAX_LENGTH = 2000
MAX_NESTING = 10
MAX_TERMS = 200
MAX_ORDER = 5

Coding = tuple[tuple[int, bool], ...]


@dataclass(frozen=True)
class Syntax:
    """A formula's factors, and each term as positions among them; the intercept has none."""

    factors: tuple[Factor, ...]
    terms: tuple[tuple[int, ...], ...]

    @property
    def variables(self) -> list[str]:
        """The columns used, in order of appearance."""
        return list(dict.fromkeys(name for factor in self.factors for name in factor.variables))

    def label(self, term: tuple[int, ...]) -> str:
        """Return a term as it is written."""
        return ":".join(self.factors[k].label for k in term) or "Intercept"


def variables(formula: str) -> list[str]:
    """Return the columns that a formula uses, after checking its size and the allow-list."""
    return parse(formula).variables


def term_variables(formula: str) -> list[set[str]]:
    """Return the columns that each term uses."""
    syntax = parse(formula)
    return [{name for k in term for name in syntax.factors[k].variables} for term in syntax.terms]


def smooth_variables(formula: str) -> list[set[str]]:
    """Return the columns that each `s()` uses."""
    return [set(x.variables) for x in parse(formula).factors if isinstance(x.action, Smooth)]


def without(formula: str, names: Collection[str]) -> str:
    """Return a formula without the factors that use the named columns: arm*s(t) becomes arm."""
    syntax = parse(formula)
    kept = [not set(factor.variables) & set(names) for factor in syntax.factors]
    if all(kept):
        return formula
    terms = (":".join(_spelling(syntax.factors[k]) for k in own if kept[k]) for own in syntax.terms)
    written = list(dict.fromkeys(terms))
    return " + ".join(["0"] * ("" not in written) + [term for term in written if term]) or "1"


def needed_columns(formula: str, family: Family) -> list[str]:
    """Return the columns that a response's mean and exposure read."""
    exposure = [] if family.exposure is None else [family.exposure]
    return list(dict.fromkeys([*variables(formula), *exposure]))


def category_columns(formula: str, *, tested: bool = True) -> set[str]:
    """Return the columns whose values a formula tells apart by C(), or if `tested` by == too."""
    return {
        argument.variables[0]
        for factor in parse(formula).factors
        for part in factor.parts()
        if isinstance(part.action, Levels) or (tested and part.action in (np.equal, np.not_equal))
        for argument in part.arguments
        if argument.action is None
    }


def require_no_constants(formula: str, columns: Collection[Any]) -> None:
    """Refuse a name such as pi or TRUE, with its spelling, unless it is among the `columns`."""
    for name in variables(formula):
        if name not in columns and (advice := habits.for_name(name)):
            raise ValueError(f"The formula {formula!r} uses the unknown column {name!r}. {advice}")


def only_tested(formula: str, name: str) -> bool:
    """Tell whether a formula uses a column for nothing but == and !=, as in I(sex == 2)."""
    return all(
        factor.action is not None or factor.variables != (name,)
        for factor in parse(formula).factors
    ) and all(
        part.action in (np.equal, np.not_equal)
        for factor in parse(formula).factors
        for part in factor.parts()
        if any(item.action is None and item.variables == (name,) for item in part.arguments)
    )


def require_meant(formula: str, labels: Collection[str], indicators: Collection[str]) -> None:
    """Refuse, or warn of, operators that do something else than they seem to.

    `labels` and `indicators` name the factors that have levels, and those that have two values.
    This is no part of `parse`, because a stored formula keeps the meaning that it was fitted with.
    """
    words, factors = _with_placeholders(formula)
    reading = _reading(factors, labels, indicators, () in parse(formula).terms)
    doubts = list(dict.fromkeys(reading.doubts(words)))
    try:
        for factor in factors.values():
            factor.require_clear()
        if certain := [doubt.message for doubt in doubts if doubt.certain]:
            raise ValueError(certain[0])
    except ValueError as error:
        raise ValueError(f"Cannot use the formula {formula!r}: {error}") from None
    for doubt in doubts:
        warn(f"In the formula {formula!r}, {doubt.message}")


def parse(formula: str) -> Syntax:
    """Return a formula's terms. Nothing is evaluated."""
    if not isinstance(formula, str):
        raise TypeError(f"mean must be a formula such as 'age + s(t)', not {formula!r}.")
    if len(formula) > MAX_LENGTH:
        raise ValueError(
            f"The formula has {len(formula):,} characters, over the limit of {MAX_LENGTH:,}. "
            "Compute long expressions as columns of the table."
        )
    try:
        return _parse(formula)
    except (FormulaicError, SyntaxError):
        reason = "its brackets, quotes or operators do not fit together. Put a name with spaces "
        reason += "or symbols in `backticks`."
    except ValueError as error:
        reason = str(error)
    raise ValueError(f"Cannot use the formula {formula!r}: {_better_reason(formula) or reason}")


def _better_reason(formula: str) -> str:
    """Return the habit or the arithmetic that makes a formula fail, if there is one."""
    if reason := habits.for_symbols(formula.strip().removeprefix("~")):
        return reason
    with suppress(FormulaicError, SyntaxError, ValueError):
        _check_nesting(formula)
        words, factors = _with_placeholders(formula)
        if words.count("(") == words.count(")"):
            doubts = _reading(factors, (), (), True).doubts(words)
            return next((doubt.message for doubt in doubts if doubt.certain), "")
    return ""


def _reading(
    factors: Mapping[str, Factor], labels: Collection[str], indicators: Collection[str], one: bool
) -> Reading:
    def expand(words: Sequence[str]) -> set[frozenset[str]]:
        return {frozenset(term) for term in _expand(" ".join(words)) if term}

    return Reading(
        {name: _spelling(factor) for name, factor in factors.items()},
        expand,
        labels=[n for n, f in factors.items() if f.label in labels or isinstance(f.action, Levels)],
        indicators=[name for name, factor in factors.items() if factor.label in indicators],
        splines=[
            n for n, f in factors.items() if isinstance(f.action, Transform) and not f.action.nests
        ],
        has_intercept=one,
    )


def _spelling(factor: Factor) -> str:
    return in_formula(factor.label) if factor.action is None else factor.label


@functools.lru_cache(maxsize=256)
def codings(
    terms: tuple[tuple[int, ...], ...], spans_intercept: tuple[bool, ...]
) -> tuple[tuple[Coding, ...], ...]:
    """Return for each term its products of (factor, whether its first column is left out)."""
    if not terms:
        return ()
    sample = {
        f"f{k}": pd.Categorical(["a", "b"]) if spans else [0.0, 1.0]
        for k, spans in enumerate(spans_intercept)
    }
    written = [":".join(f"f{k}" for k in term) or "1" for term in terms]
    matrix: Any = formulaic.Formula(written).get_model_matrix(pd.DataFrame(sample, index=[0, 1]))
    return tuple(
        tuple(
            tuple((int(part.factor.expr[1:]), part.reduced) for part in product.factors)
            for product in row.scoped_terms
        )
        for row in matrix.model_spec.structure
    )


@functools.lru_cache(maxsize=256)
def _parse(formula: str) -> Syntax:
    _check_nesting(formula)
    words, factors = _with_placeholders(formula)
    for word in words:
        if word not in factors and not re.fullmatch(r"[0-9]+|[-+*/:^()]*", word):
            raise ValueError(f"{word!r} is not allowed here. Put arithmetic inside I(...).")
    terms = _expand(" ".join(words))
    used = [name for name in factors if any(name in term for term in terms)]
    if any(name not in used for term in terms for name in term):
        raise ValueError("a number cannot be part of a term. Put arithmetic inside I(...).")
    if len(terms) > MAX_TERMS or any(len(term) > MAX_ORDER for term in terms):
        raise ValueError(
            f"the limit is {MAX_TERMS} terms, each of at most {MAX_ORDER} factors. "
            "Use fewer interactions."
        )
    positions = tuple(tuple(used.index(name) for name in term) for term in terms)
    return Syntax(tuple(factors[name] for name in used), positions)


def _expand(text: str) -> list[list[str]]:
    _count_terms(DefaultFormulaParser().get_ast(text or "1"))
    expanded: Any = formulaic.Formula(text or "1")
    return [[part.expr for part in term.factors if part.expr != "1"] for term in expanded]


def _check_nesting(formula: str) -> None:
    depth = 0
    for character in formula:
        depth = max(depth + (character in "([{") - (character in ")]}"), 0)
        if depth > MAX_NESTING:
            raise ValueError(f"brackets nest more than {MAX_NESTING} deep. Simplify it.")


def _with_placeholders(formula: str) -> tuple[list[str], dict[str, Factor]]:
    """Return the words, with f0, f1, ... for the factors, and the factor that each stands for."""
    words, names, factors = [], dict[str, str](), {}
    for token in tokenize(formula.strip().removeprefix("~")):
        word = token.token
        if token.kind in (Token.Kind.NAME, Token.Kind.PYTHON) and word != ".":
            factor = read_factor(f"`{word}`" if token.kind is Token.Kind.NAME else word)
            word = names.setdefault(factor.label, f"f{len(names)}")
            factors[word] = factor
        elif "~" in word:
            raise ValueError("give only the right-hand side, without a response and '~'.")
        elif "|" in word:
            raise ValueError("'|' is not needed, since `basis` gives each subject its own curve.")
        # The tokenizer keeps a run of operators, such as "*-", as one word.
        signed = re.fullmatch(r"(\*\*|[*/:^])?([-+]+)", word)
        words += [*filter(None, [signed[1]]), *signed[2]] if signed else [word]
    if len(words) > 2 * MAX_TERMS:
        raise ValueError(f"it has more than {2 * MAX_TERMS} names and operators. Shorten it.")
    return words, factors


def _count_terms(node: Any) -> int:
    """Return a bound on the products that expanding `node` forms, and refuse too many."""
    if node is None or isinstance(node, Token):
        return 1
    sizes = [_count_terms(argument) for argument in node.args]
    symbol = node.operator.symbol
    if symbol in ("**", "^"):
        power = getattr(node.args[1], "token", "")
        if not power.isdigit() or not 1 <= int(power) <= MAX_ORDER:
            raise ValueError(
                f"a power of terms must be from 1 to {MAX_ORDER}. For arithmetic write I(x**2)."
            )
        count = sizes[0] ** int(power)
    elif symbol in ("*", ":"):
        count = sizes[0] * sizes[1] + (sum(sizes) if symbol == "*" else 0)
    else:
        count = sum(sizes)
    if count > 10 * MAX_TERMS:
        raise ValueError(f"it expands to over the limit of {MAX_TERMS} terms. Use fewer of them.")
    return count
