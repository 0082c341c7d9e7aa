"""Scoring risks at landmarks, with weights for those whose outcome censoring hides."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.data import TimeAxis
from fdmix.data.covariates import stored_name
from fdmix.data.follow_up import check_outcomes
from fdmix.data.outcomes import Outcomes, read_outcomes
from fdmix.events import Event
from fdmix.results import Fit
from fdmix.results.fit import draws_of
from fdmix.selection.scores import mean_over_subjects

_BINS, _LEAST_BIN = 10, 30
_DEFAULT_SHARES = np.array([0.2, 0.45, 0.7])  # of the events, by which the default windows end


@dataclass(frozen=True)
class Landmarks:
    """Windows of time. Those still at risk when one opens get their risk of the event within it."""

    axis: TimeAxis
    outcomes: Outcomes
    windows: np.ndarray  # (window, 2)

    @classmethod
    def of(cls, data: xr.Dataset, event: Event | None, windows: Any) -> Self | None:
        """Check the argument `landmarks`."""
        if not isinstance(event, Event):
            if windows is not None:
                raise ValueError("landmarks score an event's risks. Give event=fdmix.Event(...).")
            return None
        outcomes = read_outcomes(data, event, axis := TimeAxis.of(data))
        check_outcomes(data, event, axis, outcomes)
        if windows is None:
            ends = np.unique(np.quantile(outcomes.time[outcomes.cause >= 0], _DEFAULT_SHARES))
            return cls(axis, outcomes, np.c_[ends[:-1], ends[1:]])
        numbers = np.atleast_2d(axis.to_number(windows))
        if numbers.shape[1:] != (2,) or not (numbers[:, 0] < numbers[:, 1]).all():
            raise ValueError(
                "landmarks must be pairs of a time and a later one, such as [(2, 5), (5, 8)], not "
                f"{windows!r}."
            )
        result = cls(axis, outcomes, numbers)
        for (start, stop), name in zip(numbers, result.names, strict=True):
            if not (outcomes.time[result.at_risk(start)] >= stop).any():
                raise ValueError(
                    f"No subject is followed through the landmark {name}. Choose an earlier one."
                )
        return result

    @property
    def names(self) -> list[str]:
        """Each window in words."""
        return [" to ".join(self.axis.words(window, 3)) for window in self.windows]

    def at_risk(self, start: float) -> np.ndarray:
        """Return who is followed and free of the event at a time."""
        return (self.outcomes.entry <= start) & (start < self.outcomes.time)

    def risks(self, fit: Fit, data: xr.Dataset, subjects: np.ndarray) -> np.ndarray:
        """Return some subjects' risks (subject, window, cause); NaN where they are not at risk."""
        result = np.full((len(subjects), len(self.windows), len(self.outcomes.causes)), np.nan)
        event = draws_of(fit).model.event
        assert event is not None
        for k, window in enumerate(self.windows):
            if (own := self.at_risk(window[0])[subjects]).any():
                after, t = self.axis.from_number(window.clip(event.ticks.start, event.ticks.stop))
                found = fit.risk(data.isel(subject=subjects[own]), t, after)["estimate"]
                result[own, k] = found.reindex(cause=[*self.outcomes.causes], fill_value=0)[..., 0]
        return result

    def scores(self, risks: np.ndarray, cluster: np.ndarray) -> pd.DataFrame:
        """Return a row for each cause and window, given every subject's `risks`."""
        rows: dict[str, dict[str, Any]] = {}
        calibration = {}
        for k, ((start, stop), name) in enumerate(zip(self.windows, self.names, strict=True)):
            own = self.at_risk(start)
            time, cause = self.outcomes.time[own], self.outcomes.cause[own]
            weights = censoring_weights(time, cause >= 0, stop)
            for c, label in enumerate(self.outcomes.causes):
                risk, case = risks[own, k, c], (cause == c) & (time <= stop)
                totals = (
                    np.bincount(cluster[own], x) for x in (weights * (case - risk) ** 2, None)
                )
                error, se = mean_over_subjects(*totals)
                rows[key := f"{label}, {name}"] = {"n": int(own.sum()), "metric": "Brier"}
                rows[key] |= {"error": error, "error_se": se, "auc": auc(risk, case, weights)}
                calibration[key] = _calibration(risk, case, weights)
        table = pd.DataFrame.from_dict(rows, orient="index")
        table.attrs["calibration"] = calibration
        return table


def without_outcomes(data: xr.Dataset, event: Event, training: np.ndarray) -> xr.Dataset:
    """Return the data with the outcomes of all but the `training` subjects missing."""
    keep, names = xr.Variable("subject", training), (event.time, event.status)
    own = {key: data.variables[key] for key in (stored_name(data, name) for name in names)}
    return data.assign({key: (x.dims, x.where(keep).data, x.attrs) for key, x in own.items()})


def censoring_weights(time: np.ndarray, happened: np.ndarray, stop: float) -> np.ndarray:
    """Return 1 over each subject's chance of being followed until its outcome by `stop` is known.

    That is by Kaplan and Meier's estimate. One who is censored before has the weight 0.
    """
    lost, counts = np.unique(time[~happened & (time < stop)], return_counts=True)
    followed = len(time) - np.searchsorted(np.sort(time), lost, "right") + counts
    chance = np.append(1, np.cumprod(1 - counts / followed))[
        np.searchsorted(lost, np.minimum(time, stop))
    ]
    return np.where(happened | (time >= stop), 1 / chance, 0)


def auc(risk: np.ndarray, case: np.ndarray, weights: np.ndarray) -> float:
    """Return the weighted chance that a case has a higher risk than another subject."""
    rank = np.unique(risk, return_inverse=True)[1]
    cases, others = (np.bincount(rank, weights * own) for own in (case, ~case))
    pairs = cases.sum() * others.sum()
    return float(cases @ (np.cumsum(others) - others / 2) / pairs) if pairs else np.nan


def _calibration(risk: np.ndarray, case: np.ndarray, weights: np.ndarray) -> dict[str, list[float]]:
    """Return the mean risk and the share of cases, with its effective size, in bins of the risk."""
    bins = np.array_split(np.argsort(risk), np.clip(len(risk) // _LEAST_BIN, 2, _BINS))
    bins = [own for own in bins if weights[own].any()]
    return {
        "predicted": [float(risk[own].mean()) for own in bins],
        "observed": [float(np.average(case[own], weights=weights[own])) for own in bins],
        "size": [float(weights[own].sum() ** 2 / np.sum(weights[own] ** 2)) for own in bins],
    }
