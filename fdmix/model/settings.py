"""The choices that define a model, checked without looking at any data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Self

from fdmix.bases import Basis
from fdmix.data import group_terms
from fdmix.data.ranges import DOMAINS
from fdmix.events import Event
from fdmix.formula import in_formula, variables
from fdmix.model.former import stored_priors
from fdmix.model.slopes import slope_terms
from fdmix.priors import Priors
from fdmix.specs import choice, from_dict, plain

DEFAULT_MEAN = "s(t)"
_OPTIONS = {
    "covariance": ("unstructured", "diagonal"),
    "joint": (True, False),
    "subject_intercept": (True, False),
    "standardize": (True, False),
    "missing_covariates": ("error", "drop"),
    "domain": DOMAINS,
}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `fdmix.fit` that describe the model."""

    mean: str | Mapping[str, str] | None = None
    noise: str | Mapping[str, str] | None = None
    zeros: str | Mapping[str, str] | None = None
    basis: Basis | Mapping[str, Basis] | None = None
    covariance: str = "unstructured"
    joint: bool = True
    subject_intercept: bool = False
    standardize: bool = True
    priors: Priors = field(default_factory=Priors)
    missing_covariates: str = "error"
    groups: Any = None  # settled to a dict, of each term's basis or None
    slopes: Any = None  # settled to a dict, of each source's covariates
    event: Event | None = None
    domain: str = "shared"

    def __post_init__(self) -> None:
        for name, options in _OPTIONS.items():
            object.__setattr__(self, name, choice(name, getattr(self, name), options))
        for name in ("mean", "noise", "zeros", "basis"):
            object.__setattr__(self, name, _copied(getattr(self, name)))
        for formula in [*_given(self.mean), *self.side_formulas]:
            variables(formula)
        bases = self.groups if isinstance(self.groups, Mapping) else {}
        groups = {term: _copied(bases.get(term)) for term in group_terms(self.groups)}
        object.__setattr__(self, "groups", groups)
        object.__setattr__(self, "slopes", slope_terms(self.slopes))
        for basis in (basis for own in groups.values() for basis in _given(own)):
            if not isinstance(basis, Basis):
                raise TypeError(
                    "A dict of groups gives each its basis, as in groups={'clinic': "
                    f"fdmix.Polynomial(0)}}, or None for the subjects' own, not {basis!r}."
                )
        for basis in _given(self.basis):
            if not isinstance(basis, Basis):
                raise TypeError(
                    "basis must be such as fdmix.BSpline(n_basis=8) or fdmix.FPCA(), or a dict "
                    f"of one per response, not {basis!r}."
                )
        if not isinstance(self.event, Event | None):
            raise TypeError(
                "event must be such as fdmix.Event(time='end', status='death'), not "
                f"{self.event!r}."
            )
        if not isinstance(self.priors, Priors):
            raise TypeError(
                "priors must be such as fdmix.Priors(covariance=fdmix.InverseWishart()) or "
                f"fdmix.Priors.paper(), not {self.priors!r}."
            )

    def mean_of(self, response: str) -> str:
        """Return a response's formula."""
        formula = _pick(self.mean, response)
        return DEFAULT_MEAN if formula is None else formula

    def names_mean_of(self, response: str) -> bool:
        """Tell whether a response has a formula of its own, which no other one shares."""
        own = self.mean.get(response) if isinstance(self.mean, Mapping) else None
        return own is not None and _given(self.mean).count(own) == 1

    @property
    def side_formulas(self) -> list[str]:
        """All that `noise` and `zeros` hold."""
        return [*_given(self.noise), *_given(self.zeros)]

    @property
    def other_columns(self) -> list[str]:
        """The columns that those, the slopes and the event's mean read."""
        formulas = self.side_formulas + _given(self.event and self.event.mean)
        formulas += [x if "(" in x else in_formula(x) for own in self.slopes.values() for x in own]
        return [name for formula in formulas for name in variables(formula)]

    def basis_of(self, response: str) -> Basis | None:
        """Return a response's basis, or None if it is to be chosen from the data."""
        return _pick(self.basis, response)

    def check_names(self, responses: Sequence[str]) -> None:
        """Refuse a formula or a basis for a response that the data do not have."""
        of_groups = [(f"groups[{term!r}]", basis) for term, basis in self.groups.items()]
        for argument, value in [
            *((x, getattr(self, x)) for x in ("mean", "noise", "zeros", "basis")),
            *of_groups,
        ]:
            for name in value if isinstance(value, Mapping) else ():
                if name not in responses:
                    raise ValueError(
                        f"{argument} has an entry for {name!r}, which is not a response. "
                        f"Choose from {list(responses)}."
                    )

    def to_dict(self) -> dict[str, Any]:
        """Return the settings as plain values that JSON can hold."""
        values = {item.name: plain(getattr(self, item.name)) for item in fields(self)}
        groups = [[term, _stored(basis)] for term, basis in self.groups.items()]
        return values | {"basis": _stored(self.basis), "groups": groups}

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Rebuild what `to_dict` described."""
        basis = _rebuilt(values["basis"])
        groups = {term: _rebuilt(own) for term, own in values.get("groups", [])}
        priors = from_dict(stored_priors(values["priors"]))
        event = values.get("event") and from_dict(values["event"])
        return cls(**{**values, "basis": basis, "priors": priors, "groups": groups, "event": event})


def _copied(value: Any) -> Any:
    return dict(value) if isinstance(value, Mapping) else value


def _stored(basis: Any) -> Any:
    if isinstance(basis, Mapping):
        return [[name, plain(own)] for name, own in basis.items()]
    return plain(basis)


def _rebuilt(basis: Any) -> Any:
    if isinstance(basis, list):
        return {name: _rebuilt(own) for name, own in basis}
    return basis and from_dict(basis)


def _given(value: Any) -> list[Any]:
    values = value.values() if isinstance(value, Mapping) else [value]
    return [item for item in values if item is not None]


def _pick(value: Any, response: str) -> Any:
    return value.get(response) if isinstance(value, Mapping) else value
