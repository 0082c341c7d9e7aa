"""Finding arithmetic that a formula would read as an operation on terms.

Outside I(...), `t**2` is t, `a - b` is a, and `1/x` is x. Where something that was typed would
vanish, that is an error. Where both readings make sense, it is a warning.
"""

import itertools
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

Words = Sequence[str]
_SIGNS, _PRODUCTS, _POWERS = ("+", "-"), ("*", ":", "/"), ("**", "^")
_OPERATORS = (*_SIGNS, *_PRODUCTS, *_POWERS)


class Doubt(NamedTuple):
    """A sentence about a formula, and whether the formula cannot have been meant as it reads."""

    message: str
    certain: bool = True


@dataclass(frozen=True)
class Reading:
    """What is known of the placeholders that stand for a formula's factors.

    Attributes
    ----------
    spelling : dict
        Each factor as a formula spells it.
    expand : callable
        The set of terms that some words make.
    labels, indicators, splines : collection of str
        The factors with levels, those with two values, and those of several columns of numbers.
    has_intercept : bool
    """

    spelling: Mapping[str, str]
    expand: Callable[[Words], set[frozenset[str]]]
    labels: Collection[str] = ()
    indicators: Collection[str] = ()
    splines: Collection[str] = ()
    has_intercept: bool = True

    def doubts(self, words: Words, within: str = "") -> Iterator[Doubt]:
        """Yield the doubts about a sum, which may be in brackets `within` a sum or a product."""
        summands = _split(words, _SIGNS)
        for k, (sign, summand) in enumerate(summands):
            pair = [*summands[k - 1][1], sign, *summand] if k else [sign, *summand]
            if not k and sign != "-":
                pair = summand
            if list(summand) in (["0"], ["1"]):
                if within and len(summands) > 1:
                    yield from self._bracketed_intercept(words, sign + summand[0], within)
            elif len(summand) == 1 and _is_number(summand[0]):
                yield self._number(words if within else pair)
            else:
                yield from self._product(summand)
                before = [word for earlier in summands[:k] for word in (earlier[0], *earlier[1])]
                if sign == "-" and not self.expand(before) & self.expand(summand):
                    yield Doubt(
                        f"'-' removes terms, and {self._text(summand)} is not among those before "
                        f"it, so it would be ignored. {self._advice(pair)}"
                    )

    def _bracketed_intercept(self, words: Words, item: str, within: str) -> Iterator[Doubt]:
        text = f"({self._text(words)})"
        if item.endswith("1") and item != "-1":
            if words[0] != "1" and self._numeric(words):
                yield Doubt(f"the 1 in {text} is the intercept. {self._advice(words)}", False)
        elif (item == "-1" and self._numeric(words)) or (within == "sum" and self.has_intercept):
            yield Doubt(
                f"the {item[-1]} in {text} would be ignored. {self._advice(words)} To remove the "
                "intercept, start the formula with 0 +."
            )

    def _product(self, words: Words) -> Iterator[Doubt]:
        parts = _split(words, _PRODUCTS)
        operands = [_bare(operand) for _, operand in parts]
        if "," in _outermost(words):
            yield Doubt(f"{self._text(words)} is not allowed. Join terms with +.")
        if any(self._is_foreign(word) for word in _outermost(words)):
            yield Doubt(f"{self._text(words)} is not allowed as a term. {self._advice(words)}")
        if len(parts) > 1 and any(all(w not in self.spelling for w in o) for o in operands):
            yield self._number(words)
        for operator, operand in parts:
            if operator and operand[:1] == ["-"]:
                yield Doubt(f"a term cannot have a sign. {self._advice(words)}")
            yield from self._power(operand, "product" if len(parts) > 1 else "sum")
        for one, other in itertools.permutations(operands, 2):
            if len(one) == 1 and one[0] in other and one[0] not in self.labels:
                name = self._text(one)
                square = f" For its square write I({name}**2)." if self._numeric(one) else ""
                message = f"in {self._text(words)}, {name} crossed with itself is just {name}."
                yield Doubt(message + square, len(other) == 1)
        for (_, left), (operator, right) in itertools.pairwise(parts):
            nests = all(word in self.indicators for word in left if word in self.spelling)
            if operator == "/" and self._numeric([*left, *right]) and not nests:
                ratio = [*left, "/", *right]
                yield Doubt(
                    f"{self._text(ratio)} nests one term in the other, and does not divide. "
                    f"{self._advice(ratio)} For nesting, write the terms out with + and :.",
                    False,
                )

    def _power(self, words: Words, within: str) -> Iterator[Doubt]:
        (_, base), *exponents = _split(words, _POWERS) or [("", [])]
        inner = _bare(base)
        if exponents and list(exponents[0][1]) != ["1"]:
            factors = {word for word in inner if word in self.spelling}
            one_term = len(factors) < 2 or not {"+", "*", "/"} & set(inner)
            if one_term and not (factors and factors <= set(self.labels)):
                yield Doubt(
                    f"{self._text(words)} is a power of terms, which makes interactions and "
                    f"raises nothing to a power. {self._advice(words)}"
                )
        if len(inner) < len(base):
            yield from self.doubts(inner, "product" if exponents else within)

    def _number(self, words: Words) -> Doubt:
        return Doubt(f"a number cannot be part of a term. {self._advice(words)}")

    def _advice(self, words: Words) -> str:
        if not self._numeric(words) or not any(word in self.spelling for word in words):
            return "Remove it, or put arithmetic on numbers inside I(...)."
        text = self._text(["*" if word == ":" else word for word in words])
        return f"For arithmetic write I({text.replace('^', '**')})."

    def _numeric(self, words: Words) -> bool:
        return not any(word in self.labels or word in self.splines for word in words)

    def _is_foreign(self, word: str) -> bool:
        return not (word in self.spelling or word in (*_OPERATORS, "(", ")") or _is_number(word))

    def _text(self, words: Words) -> str:
        text = ""
        for before, word in itertools.pairwise(["(", *words]):
            tight = word in (*_POWERS, ":", "(", ")") or before in ("(", *_OPERATORS)
            binary = not tight and (word in _OPERATORS or self._is_foreign(word))
            text += f" {word} " if binary else self.spelling.get(word, word)
        return " ".join(text.split())


def _is_number(word: str) -> bool:
    return re.fullmatch(r"(\d+\.?\d*|\.\d+)([eE]\d+)?", word) is not None


def _depths(words: Words) -> list[int]:
    return list(itertools.accumulate((word == "(") - (word == ")") for word in words))


def _outermost(words: Words) -> list[str]:
    return [word for word, depth in zip(words, _depths(words), strict=True) if not depth]


def _bare(words: Words) -> Words:
    """Return the words without the brackets that enclose them all."""
    while len(words) > 2 and words[0] == "(" and all(_depths(words)[:-1]):
        words = words[1:-1]
    return words


def _split(words: Words, operators: Words) -> list[tuple[str, list[str]]]:
    """Return the operands outside brackets, each with the operator before it."""
    parts: list[tuple[str, list[str]]] = [("", [])]
    for word, depth in zip(words, _depths(words), strict=True):
        operator, operand = parts[-1]
        if depth or word not in operators or (operand and operand[-1] in _OPERATORS):
            operand.append(word)
        elif operand or word not in _SIGNS:
            parts.append((word, []))
        else:  # a run of signs is one sign
            parts[-1] = ("-" if (operator == "-") != (word == "-") else "+", operand)
    return [part for part in parts if part[1]]
