"""Fitting a grid of models and ranking them."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.chains import Sampling
from fdmix.errors import warn
from fdmix.results import Fit
from fdmix.selection.folds import Folds
from fdmix.selection.grid import expand
from fdmix.selection.jobs import (
    Job,
    check_arguments,
    common_subjects,
    fit_in_task,
    pass_on_warnings,
    run_jobs,
)
from fdmix.selection.scores import SCORES, mean_over_subjects
from fdmix.specs import choice


class Ranking(pd.DataFrame):
    """A table of models, the best first, with their fits.

    Attributes
    ----------
    fits : dict
        Each Fit under its label in the index, the best first. A model that failed has none.
    best : Fit
    """

    _metadata: ClassVar[list[str]] = ["fits"]  # type: ignore[misc]
    fits: dict[Any, Fit]

    @property
    def best(self) -> Fit:
        """The fit in the first row."""
        return next(iter(self.fits.values()))


def search(
    data: xr.Dataset,
    grid: Any,
    *,
    rank_by: str = "dic",
    folds: int = 5,
    given: str = "half",
    by: str | None = None,
    seed: Any = None,
    scheduler: Any = None,
    progress: bool = True,
    **arguments: Any,
) -> Ranking:
    """Fit several models as one Dask graph, and rank them.

    A model that fails is reported in its row and spares the others. Ctrl-C returns the models
    that are done.

    Parameters
    ----------
    data : Dataset
    grid : dict or list
        Arguments of `fdmix.fit`, each with a list of values, for all their combinations:
        ``{"basis": [fdmix.BSpline(6), fdmix.FPCA()], "joint": [True, False]}``. Or the models one
        by one, as a list of dicts of arguments, or a dict of them by name.
    rank_by : {"dic", "cv"}
        The lowest DIC, or the highest cross-validated log score over all responses.
    folds, given, by
        As for `fdmix.cross_validate`, with ``rank_by="cv"``. All models get the same folds,
        by default of the first factor in any model's `groups`.
    seed : int, Generator or SeedSequence, optional
        Every model's seed, so each fit is the one that `fdmix.fit` gives with it.
    scheduler : {"threads", "processes", "synchronous"} or distributed.Client, optional
        Each fit is one Dask task. By default the active Client, or else threads.
    progress : bool
    **arguments
        Arguments of `fdmix.fit` for all models, unless the grid sets them.

    Returns
    -------
    DataFrame
        One row per model, the best first: its settings; `Dbar`, `pD` and `DIC`; `log_score` and
        `log_score_se` if cross-validated; `delta`, by how much it trails the best, with the paired
        `delta_se` if cross-validated; `converged`; and `error`, empty unless it failed.
        The table's attribute `fits` holds the fits by label, and `best` the first of them.
    """
    varied = expand(grid)
    check_arguments(arguments)
    by_folds = choice("rank_by", rank_by, ("dic", "cv")) == "cv"
    seed = Sampling(seed=seed).seed
    models = {name: {"seed": seed} | arguments | own for name, own in varied.items()}
    data = common_subjects(data, models.values())
    plan = Folds.draw(data, folds, given, 0.95, seed, by, models.values()) if by_folds else None
    jobs = {
        name: [Job(partial(_fit_with_dic, own)), *(plan.jobs(own) if plan else [])]
        for name, own in models.items()
    }
    try:
        run_jobs([job for own in jobs.values() for job in own], data, scheduler, progress, "Search")
    except KeyboardInterrupt:
        if not any(map(_succeeded, jobs.values())):
            raise
    shown = list({argument: 0 for own in varied.values() for argument in own})
    settings = {name: {key: _cell(own, key) for key in shown} for name, own in models.items()}
    return _rank(jobs, settings, partial(_score_by_folds, plan) if plan else _score_by_dic)


def _rank(
    jobs: Mapping[Any, list[Job]], settings: Mapping[Any, dict], score: Callable[[Any], dict]
) -> Ranking:
    done = {name: own for name, own in jobs.items() if _succeeded(own)}
    errors = _report_failures({name: own for name, own in jobs.items() if name not in done}, done)
    pass_on_warnings("model", done)
    scores = score(done)
    order = sorted(done, key=lambda name: scores[name]["delta"])
    rows = [
        settings[name]
        | scores.get(name, {})
        | {"converged": name in done and all(job.converged for job in done[name])}
        | {"error": errors.get(name, "")}
        for name in [*order, *errors]
    ]
    ranking = Ranking(rows, pd.Index([*order, *errors], name="model", tupleize_cols=False))
    ranking.fits = {name: done[name][0].value[0] for name in order}
    return ranking


def _fit_with_dic(arguments: Mapping[str, Any], data: xr.Dataset) -> tuple[Fit, dict]:
    fit = fit_in_task(data, arguments)
    return fit, fit.dic().to_dict()


def _succeeded(jobs: list[Job]) -> bool:
    return all(job.value is not None for job in jobs)


def _report_failures(failed: Mapping[Any, list[Job]], done: Mapping[Any, Any]) -> dict[Any, str]:
    """Warn of the models that have no result and return why; if no model has one, raise."""
    reasons = {}
    for name, jobs in failed.items():
        error = next((job.error for job in jobs if job.error is not None), None)
        if error is not None and not done:
            error.add_note(f"Every model of the search failed. This is the error of {name!r}.")
            raise error
        reasons[name] = "Interrupted." if error is None else f"{type(error).__name__}: {error}"
    if reasons:
        first = next(iter(reasons))
        warn(
            f"The model(s) {list(reasons)} failed and are not ranked; the column 'error' says "
            f"why. For {first!r}: {reasons[first]}"
        )
    return reasons


def _score_by_dic(done: Mapping[Any, list[Job]]) -> dict[Any, dict[str, float]]:
    dics = {name: jobs[0].value[1] for name, jobs in done.items()}
    least = min(dic["DIC"] for dic in dics.values())
    return {name: dic | {"delta": dic["DIC"] - least} for name, dic in dics.items()}


def _score_by_folds(plan: Folds, done: Mapping[Any, list[Job]]) -> dict[Any, dict[str, float]]:
    counts, sums, scores = {}, {}, {}
    for name, (whole, *folds) in done.items():
        totals = plan.totals(folds).sum(axis=-1)
        counts[name], sums[name] = totals[0], totals[SCORES.index("log_score")]
        mean, error = mean_over_subjects(sums[name], counts[name])
        scores[name] = whole.value[1] | {"log_score": float(mean), "log_score_se": float(error)}
    best = max(scores, key=lambda name: scores[name]["log_score"])
    for name, own in scores.items():
        own["delta"] = scores[best]["log_score"] - own["log_score"]
        own["delta_se"] = float(mean_over_subjects(sums[best] - sums[name], counts[name])[1])
    return scores


def _cell(settings: Mapping[str, Any], argument: str) -> Any:
    """Return a setting as a table can hold and save it."""
    value = settings.get(argument, "default")
    return value if np.isscalar(value) else repr(value)
