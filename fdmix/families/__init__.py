"""Families: how each kind of response reveals its latent Gaussian value."""

from collections.abc import Mapping
from typing import Any

from fdmix.families.base import Context, Family, InvalidValue
from fdmix.families.categorical import Binary, Ordinal
from fdmix.families.continuous import Censored, Gaussian
from fdmix.families.count import Count
from fdmix.families.scalar import Scalar
from fdmix.specs import from_dict

__all__ = [
    "Binary",
    "Censored",
    "Context",
    "Count",
    "Family",
    "Gaussian",
    "InvalidValue",
    "Ordinal",
    "Scalar",
    "as_family",
]

_BY_NAME: dict[str, Any] = {
    kind.name: kind for kind in (Gaussian, Binary, Ordinal, Count, Censored)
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
        f"Unknown family {family!r}. Use 'gaussian', 'binary', 'ordinal' or 'count', or a spec "
        "such as fdmix.Ordinal(levels=[...]) or fdmix.Censored(upper=10). For one value per "
        "subject, wrap it, as in fdmix.Scalar('binary')."
    )
