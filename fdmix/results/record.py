"""From finished chains to a labelled posterior, and the record from which they can go on."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from fdmix.chains import Sampled, Sampling, run_chains
from fdmix.model import Study
from fdmix.results.checks.unused import Likeness
from fdmix.results.convergence.diagnostics import (
    autocorrelation_time,
    reaches,
    warn_unless_converged,
)
from fdmix.results.placing import Placing
from fdmix.results.posterior.draws import Draws
from fdmix.results.posterior.labels import described, label_draws
from fdmix.sampler import Problem


@dataclass(frozen=True, eq=False)
class Record:
    """How the draws were made, where each chain stopped, and what the unused columns showed."""

    sampling: Sampling
    statistics: xr.Dataset
    states: tuple[dict[str, np.ndarray], ...]
    complete: bool
    likenesses: tuple[Likeness, ...] = ()


def conclude(
    blank: Draws, sampling: Sampling, run: Sampled, *, converted: int = 0
) -> tuple[Draws, Record]:
    """Label and judge a run, whose first `converted` draws are in the user's units already."""
    model, data = blank.model, blank.data
    model.convert_to_units({name: values[:, converted:] for name, values in run.draws.items()})
    posterior, statistics = label_draws(model, data, run.draws)
    sampling = replace(sampling, seed=run.seed)
    draws = replace(blank, data=described(data), posterior=posterior, seed=sampling.seed)
    if run.complete:  # after Ctrl-C the user has been warned, and should not have to wait
        warn_unless_converged(draws, sampling.tune, sampling.ess)
    return draws, Record(sampling, statistics, run.states, run.complete)


def judges(blank: Draws, ess: int | None, *, converted: int = 0) -> dict[str, Any]:
    """Return the arguments of `run_chains` that judge its draws, as `conclude` would."""
    model, data = blank.model, blank.data

    def labelled(arrays: dict[str, np.ndarray]) -> Draws:
        large = ("alpha", "gamma_")
        own = {name: values.copy() for name, values in arrays.items() if not name.startswith(large)}
        model.convert_to_units({name: values[:, converted:] for name, values in own.items()})
        return blank.with_posterior(label_draws(model, data, own)[0])

    return {
        "enough": None if ess is None else lambda arrays: reaches(labelled(arrays), ess),
        "slowness": lambda arrays: autocorrelation_time(labelled(arrays)),
    }


def extend(
    draws: Draws, record: Record, more: int | None, ess: int | None, placing: Placing
) -> tuple[Draws, Record]:
    """Continue the chains from where they stopped."""
    model, length = draws.model, draws.shape[1]
    sampling = replace(record.sampling, draws=more, ess=ess)
    if sampling.ess is not None and reaches(draws, sampling.ess):
        return draws, replace(record, sampling=replace(sampling, draws=length), complete=True)
    sampling = replace(sampling, draws=length + sampling.draws)
    problem: Problem | Study
    if model.slab_size:
        with placing.reading():
            problem = Study.of(model, draws.data, draws.counts)
    else:
        n_subjects, groups = draws.data.sizes["subject"], draws.inheritance.groups
        problem = model.problem(draws.observed, n_subjects, groups, draws.at_risk)
    earlier = {**draws.posterior.data_vars, **record.statistics.data_vars}
    resume = Sampled(
        {str(name): item.values for name, item in earlier.items()}, record.states, True
    )
    rules = placing.running | judges(draws, sampling.ess, converted=length)
    with placing.sampler(problem, sampling, keep_alpha="alpha" in draws.posterior) as sampler:
        run = run_chains(sampler, sampling, resume=resume, **rules)
    longer, later = conclude(draws, sampling, run, converted=length)
    return longer, replace(later, likenesses=record.likenesses)
