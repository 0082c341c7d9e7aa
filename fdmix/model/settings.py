"""The choices that define a model, checked without looking at any data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Self

from fdmix.bases import Basis
from fdmix.formula import variables
from fdmix.model.former import stored_priors
from fdmix.priors import Priors
from fdmix.specs import choice, from_dict, plain

DEFAULT_MEAN = "s(t)"
_OPTIONS = {
    "covariance": ("unstructured", "diagonal"),
    "joint": (True, False),
    "subject_intercept": (True, False),
    "standardize": (True, False),
    "missing_covariates": ("error", "drop"),
}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `fdmix.fit` that describe the model."""

    mean: str | Mapping[str, str] | None = None
    basis: Basis | Mapping[str, Basis] | None = None
    covariance: str = "unstructured"
    joint: bool = True
    subject_intercept: bool = False
    standardize: bool = True
    priors: Priors = field(default_factory=Priors)
    missing_covariates: str = "error"

    def __post_init__(self) -> None:
        for name, options in _OPTIONS.items():
            object.__setattr__(self, name, choice(name, getattr(self, name), options))
        for name in ("mean", "basis"):
            if isinstance(getattr(self, name), Mapping):
                object.__setattr__(self, name, dict(getattr(self, name)))
        for formula in _given(self.mean):
            variables(formula)
        for basis in _given(self.basis):
            if not isinstance(basis, Basis):
                raise TypeError(
                    "basis must be such as fdmix.BSpline(n_basis=8) or fdmix.FPCA(), or a dict "
                    f"of one per response, not {basis!r}."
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

    def basis_of(self, response: str) -> Basis | None:
        """Return a response's basis, or None if it is to be chosen from the data."""
        return _pick(self.basis, response)

    def check_names(self, responses: Sequence[str]) -> None:
        """Refuse a formula or a basis for a response that the data do not have."""
        for argument, value in (("mean", self.mean), ("basis", self.basis)):
            for name in value if isinstance(value, Mapping) else ():
                if name not in responses:
                    raise ValueError(
                        f"{argument} has an entry for {name!r}, which is not a response. "
                        f"Choose from {list(responses)}."
                    )

    def to_dict(self) -> dict[str, Any]:
        """Return the settings as plain values that JSON can hold."""
        values = {item.name: plain(getattr(self, item.name)) for item in fields(self)}
        if isinstance(self.basis, Mapping):
            values["basis"] = [[name, plain(basis)] for name, basis in self.basis.items()]
        return values

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Rebuild what `to_dict` described."""
        basis = values["basis"]
        if isinstance(basis, list):
            basis = {name: spec and from_dict(spec) for name, spec in basis}
        elif basis is not None:
            basis = from_dict(basis)
        priors = from_dict(stored_priors(values["priors"]))
        return cls(**{**values, "basis": basis, "priors": priors})


def _given(value: Any) -> list[Any]:
    values = value.values() if isinstance(value, Mapping) else [value]
    return [item for item in values if item is not None]


def _pick(value: Any, response: str) -> Any:
    return value.get(response) if isinstance(value, Mapping) else value
