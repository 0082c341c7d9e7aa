"""Cross-validation over whole subjects or groups."""

from dataclasses import replace
from typing import Any

import pandas as pd
import xarray as xr

from fdmix.chains import Sampling
from fdmix.data import families_of
from fdmix.selection.folds import Folds
from fdmix.selection.jobs import check_arguments, common_subjects, pass_on_warnings, run_jobs
from fdmix.selection.landmarks import Landmarks
from fdmix.selection.scores import SCORES, mean_over_subjects


def cross_validate(
    data: xr.Dataset,
    *,
    folds: int = 5,
    given: str = "half",
    by: str | None = None,
    landmarks: Any = None,
    prob: float = 0.95,
    seed: Any = None,
    scheduler: Any = None,
    progress: bool = True,
    **arguments: Any,
) -> pd.DataFrame:
    """Score a model's predictions for subjects that it was not fitted to.

    Each fold refits the whole model, basis and scaling included, without some of the subjects.
    Every observation is then predicted once.

    Parameters
    ----------
    data : Dataset
    folds : int
        From 2 to the number of subjects, or of groups.
    given : {"half", "other_responses", "nothing"}
        What the prediction of a held-out subject knows besides its covariates. With "half" its
        observations are split at random and each half is predicted from the other, which tests
        the covariance as well as the mean. "other_responses" predicts each whole response from
        the rest. "nothing" tests the population's mean and variance alone.
    by : str, optional
        The units that a fold holds out whole. By default they are the groups of the first level
        in `groups`, or the subjects if there are no groups. "subject" holds out single curves,
        whose groups stay in the fit. Name a column to give models with and without `groups` the
        same folds.
    landmarks : list of pairs, optional
        With an event, the windows in which to score the risk. [(2, 5)] scores the risk of the
        event by time 5, for those still free of it at time 2. By default there are two windows,
        which each hold a quarter of the events.
    prob : float
        The probability of the prediction intervals.
    seed : int, Generator or SeedSequence, optional
        Sets the folds and the chains. Give models the same seed to compare them.
    scheduler : {"threads", "processes", "synchronous"} or distributed.Client, optional
        Each fold is one Dask task. By default the active Client, or else threads.
    progress : bool
    **arguments
        The model and its chains, as for `fdmix.fit`: `mean`, `basis`, `draws` and so on.

    Returns
    -------
    DataFrame
        One row per response: `n` observations scored; `error`, their mean squared error, which
        `metric` names "MSE" or, for a binary response, "Brier"; `log_score`, their mean log
        predictive density or probability (higher is better); and the intervals' `coverage`.
        Each score has a standard error over subjects or groups, such as `error_se`.
        An event adds a row for each cause and landmark, such as "death, 2 to 5", with the Brier
        score and `auc` of those at risk, both weighted for censoring.
        `fdmix.plots.calibration` draws their calibration.
    """
    check_arguments(arguments)
    data, seed = common_subjects(data, [arguments]), Sampling(seed=seed).seed
    plan = Folds.draw(data, folds, given, prob, seed, by, [arguments])
    plan = replace(plan, landmarks=Landmarks.of(data, arguments.get("event"), landmarks))
    jobs = plan.jobs(arguments | {"seed": seed})
    run_jobs(jobs, data, scheduler, progress, "Cross-validation")
    for number, job in enumerate(jobs, start=1):
        if job.error is not None:
            job.error.add_note(f"This happened in fold {number} of {folds} of cross_validate.")
            raise job.error
    pass_on_warnings("fold", {number: [job] for number, job in enumerate(jobs, start=1)})
    counts, *scores = plan.totals(jobs)
    families = families_of(data)
    columns: dict[str, Any] = {
        "n": counts.sum(axis=0).astype(int),
        "metric": ["Brier" if f.success is not None else "MSE" for f in families.values()],
    }
    for name, sums in zip(SCORES[1:], scores, strict=True):
        columns[name], columns[f"{name}_se"] = mean_over_subjects(sums, counts)
    table = pd.DataFrame(columns, pd.Index(list(families), name="response"))
    if plan.landmarks:
        risks = plan.landmarks.scores(plan.risks(jobs), plan.cluster)
        table = pd.concat([table, risks]).rename_axis("response")
        table.attrs = risks.attrs
    return table
