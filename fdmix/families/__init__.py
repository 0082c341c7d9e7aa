"""Families: how each kind of response reveals its latent Gaussian value."""

from collections.abc import Mapping
from typing import Any

from fdmix.families.base import Family, InvalidValue
from fdmix.families.categorical import Binary, Ordinal
from fdmix.families.continuous import Censored, Gamma, Gaussian, StudentT
from fdmix.families.count import Count, NegativeBinomial, Poisson
from fdmix.families.laws import Context, Law, Parameter, WithZeros
from fdmix.families.scalar import Scalar
from fdmix.families.shares import Beta, Binomial
from fdmix.specs import from_dict

__all__ = [
    "Beta",
    "Binary",
    "Binomial",
    "Censored",
    "Context",
    "Count",
    "Family",
    "Gamma",
    "Gaussian",
    "InvalidValue",
    "Law",
    "NegativeBinomial",
    "Ordinal",
    "Parameter",
    "Poisson",
    "Scalar",
    "StudentT",
    "WithZeros",
    "as_family",
]

_BY_NAME: dict[str, Any] = {
    kind.name: kind
    for kind in (
        *(Gaussian, StudentT, Gamma, Censored, Binary, Ordinal, Binomial, Beta),
        *(Poisson, NegativeBinomial, Count),
    )
}


def as_family(family: str | Family | Scalar | Mapping[str, Any]) -> Family:
    """Return the family that a name, a spec or a spec's `to_dict()` stands for."""
    if isinstance(family, Mapping):
        family = from_dict(family)
    if isinstance(family, Scalar):
        family = family.family
    if isinstance(family, Family):
        return family
    if isinstance(family, str) and family.strip().lower() in _BY_NAME:
        return _BY_NAME[family.strip().lower()]()
    raise ValueError(
        f"Unknown family {family!r}. Use 'gaussian', 'student', 'gamma', 'beta', 'binary', "
        "'ordinal', 'poisson', 'negative_binomial' or 'count', or a spec such as "
        "fdmix.Binary(link='logit'), fdmix.Binomial(trials='n') or fdmix.Censored(upper=10). For "
        "one value per subject, wrap it, as in fdmix.Scalar('binary')."
    )
