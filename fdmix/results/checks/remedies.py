"""The family or the formula that mends a fault, as arguments that can be pasted into a call."""

import numpy as np

from fdmix.families import Context, Family
from fdmix.model import Model, ResponseModel


def responses_argument(model: Model, name: str, family: Family) -> str:
    """Return the readers' argument `responses`, with another family for one of them."""

    def spelled(response: ResponseModel) -> str:
        own = family if response.name == name else response.family
        return f"fdmix.Scalar(fdmix.{own!r})" if response.once else f"fdmix.{own!r}"

    return f"responses={{{', '.join(f'{x.name!r}: {spelled(x)}' for x in model.responses)}}}"


def side_argument(model: Model, part: str, name: str, terms: str) -> str:
    """Return the argument `noise` or `zeros` of `fdmix.fit`, with more terms for one response."""
    formulas = {x.name: own.formula.formula for x in model.responses if (own := x.side(part))}
    before = formulas.get(name, "1").strip()
    return f"{part}={formulas | {name: terms if before == '1' else f'{before} + {terms}'}!r}"


def other_family(model: Model, response: ResponseModel, y: np.ndarray) -> str:
    """Return a sentence on a family that these values allow and that may suit them, or ""."""
    if (family := response.family.alternative(y)) is None:
        return ""
    sentence = f"Read the data with {responses_argument(model, response.name, family)}"
    if family.takes_zeros and not family.tells(y, Context()).all():
        sentence += f", and fit with {zeros_argument(model, response)}"
    return f"{sentence}. "


def zeros_argument(model: Model, response: ResponseModel) -> str:
    """Return the argument that lets the extra zeros follow the terms of the mean."""
    formula = response.formula
    return side_argument(model, "zeros", response.name, "1" if formula.unknown else formula.formula)


def lacks_zeros(response: ResponseModel) -> bool:
    """Tell whether a response could have extra zeros, or more terms for them."""
    own = response.side("zeros")
    is_poor = own is None or (not own.formula.variables and bool(response.formula.variables))
    return response.law.takes_zeros and is_poor
