"""An event that ends a subject's curves, such as death."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from fdmix.specs import Spec, choice, plain, whole

FEATURES = ("value", "slope", "area")


@dataclass(frozen=True, repr=False)
class Event(Spec):
    """A time to an event, whose hazard follows the responses' latent curves.

    `time`, `status` and `entry` name columns that are constant within a subject. Times are on the
    axis of t and in its units.

    Parameters
    ----------
    time : str
        When the event happened, or when follow-up ended without it.
    status : str
        1 for the event and 0 for none; or labels, with `censored`.
    mean : str, optional
        The hazard's covariates, such as "age + drug". A flexible baseline hazard is added, unless
        the formula gives one itself, with a term in t alone.
    entry : str, optional
        When the subject came under observation, if that is not the start for all.
    censored : str, number or list, optional
        The value or values of `status` that mean no event. If several other values remain, they
        are competing risks.
    follows : str, list or dict
        The feature of each curve that the hazard depends on: its current "value", its "slope", or
        its "area", which is its mean so far. A list gives several. A dict gives them by response,
        with "value" for any response that it leaves out.
    stretches : int
        Roughly how many intervals the follow-up is cut into. The curves are evaluated once in
        each, so raise it only if they change very quickly.
    later_visits : {"error", "drop"}
        What to do with visits after `time`, which an event that is not fatal can have.
    """

    time: str
    status: str
    mean: str | None = None
    entry: str | None = None
    _: KW_ONLY
    censored: Any = None
    follows: Any = field(default="value", metadata={"quiet": True})
    stretches: int = 24
    later_visits: str = "error"

    def __post_init__(self) -> None:
        for name in ("time", "status", "mean", "entry"):
            value = getattr(self, name)
            if not isinstance(value, str) and (value is not None or name in ("time", "status")):
                what = "a formula such as 'age + drug'" if name == "mean" else "a column's name"
                raise TypeError(f"An event's {name} must be {what}, not {value!r}.")
        several = np.ndim(self.censored) == 1 or isinstance(self.censored, set | frozenset)
        labels = [plain(x) for x in (self.censored if several else [self.censored])]
        if self.censored is not None and not (
            labels and all(isinstance(x, str | int | float) for x in labels)
        ):
            raise TypeError(
                f"censored must be a value of the status or a list of them, not {self.censored!r}."
            )
        self._store(
            censored=tuple(sorted(labels, key=str)) if several else labels[0],
            follows=_followed(self.follows),
            stretches=whole("stretches", self.stretches, 1, 1000),
            later_visits=choice("later_visits", self.later_visits, ("error", "drop")),
        )

    @property
    def columns(self) -> list[str]:
        """Those that hold the outcome."""
        return [name for name in (self.time, self.status, self.entry) if name is not None]

    def features(self, responses: Sequence[str]) -> list[tuple[int, str]]:
        """Return what the hazard follows, as the position of a response and one of `FEATURES`."""
        each = dict.fromkeys(responses, self.follows)
        if not all(isinstance(own, str) for own in self.follows):
            each = dict.fromkeys(responses, "value") | dict(self.follows)
        if len(each) > len(responses):
            raise ValueError(
                f"follows has an entry for {list(each)[len(responses)]!r}, which is not a "
                f"response. Choose from {list(responses)}."
            )
        kinds = [[own] if isinstance(own, str) else own for own in each.values()]
        if not any(kinds):
            raise ValueError("The event follows no curve. Give one response at least 'value'.")
        return [(p, kind) for p, own in enumerate(kinds) for kind in own]


def _followed(given: Any) -> Any:
    """Return `follows` as one feature, a tuple of them, or a tuple of pairs for a dict."""
    if isinstance(given, Mapping):
        given = list(given.items())
    if (
        isinstance(given, list | tuple)
        and given
        and all(isinstance(x, list | tuple) for x in given)
    ):
        return tuple((str(name), _kinds(own)) for name, own in given)
    return _kinds(given)


def _kinds(given: Any) -> Any:
    if not isinstance(given, list | tuple):
        return choice("follows", given, FEATURES)
    chosen = {choice("follows", own, FEATURES) for own in given}
    return tuple(kind for kind in FEATURES if kind in chosen)
