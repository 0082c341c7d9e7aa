"""Reading a formula into terms, within limits on its size.

formulaic does the algebra of terms and chooses the contrasts. It only ever sees placeholders, so
its `eval` never meets the user's text.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import formulaic
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Token

from fdmix.families import Family
from fdmix.formula.factors import Factor, read_factor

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


def needed_columns(formula: str, family: Family) -> list[str]:
    """Return the columns that a response's mean and exposure read."""
    exposure = [] if family.exposure is None else [family.exposure]
    return list(dict.fromkeys([*variables(formula), *exposure]))


def all_needed_columns(families: Mapping[str, Family], mean_of: Callable[[str], str]) -> list[str]:
    """Return the columns that any response needs, given each one's formula."""
    needed = (needed_columns(mean_of(name), family) for name, family in families.items())
    return list(dict.fromkeys(name for names in needed for name in names))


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
    raise ValueError(f"Cannot use the formula {formula!r}: {reason}")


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
    text, factors = _with_placeholders(formula.strip().removeprefix("~"))
    _count_terms(DefaultFormulaParser().get_ast(text))
    expanded: Any = formulaic.Formula(text)
    terms = [[part.expr for part in term.factors if part.expr != "1"] for term in expanded]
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


def _check_nesting(formula: str) -> None:
    depth = 0
    for character in formula:
        depth = max(depth + (character in "([{") - (character in ")]}"), 0)
        if depth > MAX_NESTING:
            raise ValueError(f"brackets nest more than {MAX_NESTING} deep. Simplify it.")


def _with_placeholders(formula: str) -> tuple[str, dict[str, Factor]]:
    """Return the formula with f0, f1, ... for its factors, and the factor that each stands for."""
    words, names, factors = [], dict[str, str](), {}
    for token in tokenize(formula):
        word = token.token
        if token.kind in (Token.Kind.NAME, Token.Kind.PYTHON) and word != ".":
            factor = read_factor(f"`{word}`" if token.kind is Token.Kind.NAME else word)
            word = names.setdefault(factor.label, f"f{len(names)}")
            factors[word] = factor
        elif "~" in word:
            raise ValueError("give only the right-hand side, without a response and '~'.")
        elif "|" in word:
            raise ValueError("'|' is not needed, since `basis` gives each subject its own curve.")
        elif not (word.isascii() and word.isdigit()) and set(word) - set("+-*/:^()"):
            raise ValueError(f"{word!r} is not allowed here. Put arithmetic inside I(...).")
        words.append(word)
    if len(words) > 2 * MAX_TERMS:
        raise ValueError(f"it has more than {2 * MAX_TERMS} names and operators. Shorten it.")
    return " ".join(words) or "1", factors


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
