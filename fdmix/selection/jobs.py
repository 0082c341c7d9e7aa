"""Running many fits of the same data as one Dask graph."""

import inspect
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from warnings import catch_warnings

import xarray as xr

from fdmix.chains import open_pool, progress_bar
from fdmix.data import validate
from fdmix.data.outcomes import without_later_visits
from fdmix.errors import ConvergenceWarning, collect_warnings, warn
from fdmix.events import Event
from fdmix.fitting import fit
from fdmix.formula import complete_subjects
from fdmix.model import Settings
from fdmix.results import Fit

_ARGUMENTS = [
    name
    for name in inspect.signature(fit).parameters
    if name not in ("data", "scheduler", "shards", "progress", "checkpoint")
]


@dataclass
class Job:
    """A function of the data, and what came of running it."""

    function: Callable[[xr.Dataset], Any]
    value: Any = None
    error: Exception | None = None
    warnings: list[Warning] = field(default_factory=list)

    @property
    def converged(self) -> bool:
        """Whether its chains drew no warning."""
        return not any(isinstance(item, ConvergenceWarning) for item in self.warnings)


def check_arguments(names: Iterable[Any]) -> None:
    """Refuse a name that is not among the arguments of `fit` that one of many fits can take."""
    for name in names:
        if name not in _ARGUMENTS:
            raise TypeError(f"{name!r} is not a setting of a model. Choose from {_ARGUMENTS}.")


def common_subjects(data: xr.Dataset, models: Iterable[Mapping[str, Any]]) -> xr.Dataset:
    """Return the checked data without what any model drops, so that scores compare."""
    data = validate(data)
    for arguments in models:
        if arguments.get("missing_covariates") == "drop":
            with suppress(ValueError, TypeError):  # the model's own fit will report it
                names = ("mean", "noise", "zeros", "groups", "slopes", "event")
                own = Settings(**{name: arguments[name] for name in names if name in arguments})
                data = complete_subjects(data, own.mean_of, own.groups, own.other_columns)
        if isinstance(event := arguments.get("event"), Event):
            with suppress(ValueError, TypeError):
                data = without_later_visits(data, event)
    return data


def fit_in_task(data: xr.Dataset, arguments: Mapping[str, Any]) -> Fit:
    """Fit on the worker's own thread: the other workers are busy with other fits."""
    result = fit(data, **arguments, scheduler="synchronous", progress=False)
    if not result.complete:  # Ctrl-C is meant for all the fits
        raise KeyboardInterrupt
    return result


def run_jobs(jobs: list[Job], data: xr.Dataset, scheduler: Any, progress: bool, label: str) -> None:
    """Fill in each job's value or error as it finishes, so that Ctrl-C loses no finished one."""
    with (
        catch_warnings(),  # libraries that mute warnings in several threads can leave them muted
        open_pool(scheduler, data) as pool,
        progress_bar(progress, len(jobs), label, unit="fit") as bar,
    ):

        def receive(position: int, outcome: Any) -> None:
            if isinstance(outcome, Exception):
                jobs[position].error = outcome
            else:
                jobs[position].value, jobs[position].warnings = outcome
            bar.update()

        pool.map([partial(_with_warnings, job.function) for job in jobs], receive)


def pass_on_warnings(kind: str, jobs: Mapping[Any, list[Job]]) -> None:
    """Give each distinct warning once, naming the models or folds that drew it."""
    sources = defaultdict(list)
    for name, own in jobs.items():
        found = [item for job in own for item in job.warnings]
        for message in {str(item): 0 for item in found if not isinstance(item, ConvergenceWarning)}:
            sources[message].append(name)
    for message, names in sources.items():
        warn(f"In the {kind}(s) {names}: {message}")
    if names := [name for name, own in jobs.items() if not all(job.converged for job in own)]:
        warn(
            f"R-hat or the effective sample size (ESS) is poor in the {kind}(s) {names}, so their "
            "scores are rough. Run again with larger draws and tune.",
            ConvergenceWarning,
        )


def _with_warnings(function: Callable[[xr.Dataset], Any], data: xr.Dataset) -> tuple[Any, Any]:
    with collect_warnings() as warnings:
        return function(data), warnings
