"""What families, bases and priors share: checked arguments, a short repr and JSON."""

import dataclasses
import math
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np


@dataclasses.dataclass(frozen=True, repr=False)
class Spec:
    """A frozen set of options that prints as the call that makes it."""

    _kinds: ClassVar[dict[str, type["Spec"]]] = {}

    def __init_subclass__(cls) -> None:
        Spec._kinds[cls.__name__] = cls

    def __repr__(self) -> str:
        given = [
            f"{field.name}={value!r}"
            for field in dataclasses.fields(self)
            if (value := getattr(self, field.name)) is not field.default
            or not (value is None or value is False)
            if not (field.metadata.get("quiet") and value == field.default)
        ]
        return f"{type(self).__name__}({', '.join(given)})"

    def to_dict(self) -> dict[str, Any]:
        """Return the options as plain values that JSON can hold."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {"kind": type(self).__name__} | {key: plain(value) for key, value in values.items()}

    def _store(self, **values: Any) -> None:
        """Replace fields with their checked values, from `__post_init__`."""
        for name, value in values.items():
            object.__setattr__(self, name, value)


def from_dict(values: Mapping[str, Any]) -> Any:
    """Rebuild the spec that `Spec.to_dict` described."""
    options = {
        key: from_dict(value) if isinstance(value, Mapping) else value
        for key, value in values.items()
    }
    kind = options.pop("kind", None)
    if kind not in Spec._kinds:
        raise ValueError(
            f"Unknown family, basis or prior {kind!r}. If it is your own class, import it first; "
            "otherwise upgrade fdmix."
        )
    return Spec._kinds[kind](**options)


def plain(value: Any) -> Any:
    """Return `value` with specs, tuples and NumPy scalars as JSON's own types."""
    if isinstance(value, Spec):
        return value.to_dict()
    if isinstance(value, tuple | list | np.ndarray):
        return [plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def whole(name: str, value: Any, least: int, most: int | None = None) -> int:
    """Return an argument that must be a whole number within limits."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least or (most is not None and int(value) > most):
        allowed = f"at least {least}" if most is None else f"from {least} to {most:,}"
        raise ValueError(f"{name} must be {allowed}, not {value!r}.")
    return int(value)


def finite(name: str, value: Any) -> float:
    """Return an argument that must be a finite number."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    """Return an argument that must be a finite number above zero."""
    if finite(name, value) <= 0:
        raise ValueError(f"{name} must be above 0, not {value!r}.")
    return float(value)


def share(name: str, value: Any) -> float:
    """Return an argument that must be a proportion above 0 and at most 1."""
    if not 0 < finite(name, value) <= 1:
        raise ValueError(f"{name} must be above 0 and at most 1, such as 0.95, not {value!r}.")
    return float(value)


def choice(name: str, value: Any, options: tuple[Any, ...]) -> Any:
    """Return an argument that must be one of `options`."""
    if not np.isscalar(value) or value not in options:
        raise ValueError(f"{name} must be {' or '.join(map(repr, options))}, not {value!r}.")
    return options[options.index(value)]
