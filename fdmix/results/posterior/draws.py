"""The posterior as plain arrays, with the subjects' coefficients served a chunk at a time."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property, reduce
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.data import Members, location_dim, replicates, slabs
from fdmix.data.courses import Course
from fdmix.data.covariates import distinct_values
from fdmix.data.outcomes import Outcomes
from fdmix.data.ranges import observed_locations
from fdmix.data.sketch import sketch_of
from fdmix.families import Context
from fdmix.formula import MeanFormula
from fdmix.geometry.spacing import evenly
from fdmix.limits import check_memory
from fdmix.model import Cells, LevelModel, Model, ResponseModel
from fdmix.model.event import AtRisk
from fdmix.model.functions import Curve
from fdmix.model.samples import in_study
from fdmix.results.posterior.chunks import BLOCK, CHUNK, runs, split
from fdmix.results.posterior.inheritance import Inheritance
from fdmix.sampler import draw_alpha
from fdmix.tables.cells import suggest

T = TypeVar("T")

_CELLS, _FEWEST = 2**19, 60  # of an excerpt, and its fewest subjects


class Stream(IntEnum):
    """What a stream of random numbers is for; each differs from the chains' and the others."""

    FITTED = 1
    NEW = 2
    NOISE = 3
    REPLICATES = 4
    NEW_GROUPS = 5
    RESIDUALS = 6
    PREDICTIONS = 7


class Known(NamedTuple):
    """All that tells about some subjects' own curves."""

    observed: list[Cells]
    at_risk: AtRisk | None
    inheritance: Inheritance


@dataclass(frozen=True)
class ResponseDraws:
    """One response's parameters, in the user's units, with the chains laid end to end.

    Attributes
    ----------
    beta : array (draw, term)
    sd : array (draw,)
        Of the noise on the latent scale; of a direct response's, a typical one.
    cutpoints : array (draw, cutpoint)
    side_beta : array (draw, term)
    learned : array (draw, parameter)
    """

    model: ResponseModel
    curve: Curve
    beta: np.ndarray
    sd: np.ndarray
    cutpoints: np.ndarray
    side_beta: np.ndarray
    learned: np.ndarray

    def context(self, cells: Cells) -> Context:
        """Return the context of values (cell, draw)."""
        return self.context_at(
            cells.exposure, None if cells.side is None else cells.side[cells.design_row]
        )

    def context_at(self, exposure: np.ndarray, side: np.ndarray | None) -> Context:
        """Return the same, from each cell's exposure and row of the sides' designs."""
        own = Context(scale=self.sd)
        if self.model.parameters:
            own = self.model.context(self.learned, self.side_beta, side)
        return replace(own, cutpoints=self.cutpoints, exposure=exposure[:, None])

    def at_mean(self) -> "ResponseDraws":
        """Return one draw, with the posterior mean of each parameter and of the noise variance."""
        names = ("beta", "cutpoints", "side_beta", "learned")
        means = {name: getattr(self, name).mean(axis=0, keepdims=True) for name in names}
        return replace(self, sd=np.sqrt(np.mean(self.sd**2, keepdims=True)), **means)

    def part(self, name: str) -> tuple[MeanFormula, np.ndarray] | None:
        """Return the formula of "mean", "noise" or "zeros" with its coefficients, if it has one."""
        if name == "mean":
            return self.model.formula, self.beta
        side = self.model.side(name)
        return (side.formula, self.side_beta[:, self.model.side_columns(name)]) if side else None

    def linear_predictor(self, cells: Cells, curves: np.ndarray) -> np.ndarray:
        """Return the latent mean (cell, draw), from curve coefficients (draw, subject, column)."""
        result = cells.design[cells.design_row] @ self.beta.T
        psi, columns = self.curve.of(cells), self.curve.columns
        for own in runs(cells.subject):
            result[own] += psi[own] @ curves[:, cells.subject[own.start], columns].T
        return result

    def blocks(self, cells: Cells, curves: np.ndarray) -> Iterator[tuple[Cells, np.ndarray]]:
        """Yield the cells a few at a time, with their linear predictor."""
        for part in split(len(cells), BLOCK / len(self.beta)):
            yield cells[part], self.linear_predictor(cells[part], curves)

    def expected(self, cells: Cells, predictor: np.ndarray, variance: Any = 0.0) -> np.ndarray:
        """Return the expected response (cell, draw) given a normal linear predictor."""
        return self.model.law.mean(predictor, variance, self.context(cells))

    def simulated(
        self, cells: Cells, predictor: np.ndarray, rng: np.random.Generator, noise: Any = None
    ) -> np.ndarray:
        """Return random values (cell, draw) on the scale of the means; see `Law.draw`."""
        values = self.model.law.draw(predictor, self.context(cells), rng, noise)
        return values / cells.exposure[:, None] if self.model.law.per_trial else values

    def log_likelihood(self, cells: Cells, predictor: np.ndarray) -> np.ndarray:
        """Return the log likelihood (cell, draw) of observed cells given their linear predictor."""
        return self.model.law.log_density(cells.y[:, None], predictor, self.context(cells))


class _of_data(Generic[T]):
    """A property that is worked out once for all `Draws` of the same data."""

    def __init__(self, function: Callable[["Draws"], T]) -> None:
        self._function, self.__doc__ = function, function.__doc__

    def __get__(self, draws: "Draws", _: object = None) -> T:
        if (name := self._function.__name__) not in draws.of_data:
            draws.of_data[name] = self._function(draws)
        return draws.of_data[name]


@dataclass(frozen=True, eq=False)
class Draws:
    """A model, its data and its posterior: all that any summary needs.

    A large study's observations are never all at hand. Results for subjects read a chunk at a time,
    checks take an `excerpt`, and `observed` has cells from all over the study.
    """

    model: Model
    data: xr.Dataset
    posterior: xr.Dataset
    seed: int
    of_data: dict[str, Any] = field(default_factory=dict)  # what `_of_data` has worked out

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of chains and of draws in each."""
        return self.posterior.sizes["chain"], self.posterior.sizes["draw"]

    @property
    def count(self) -> int:
        """The number of draws of all chains."""
        return self.shape[0] * self.shape[1]

    def flat(self, name: str) -> np.ndarray:
        """Return a parameter's draws (draw, ...), with the chains laid end to end."""
        values = self.posterior[name].values
        return values.reshape(self.count, *values.shape[2:])

    def by_chain(self, values: np.ndarray) -> np.ndarray:
        """Return `values` (draw, ...) as (chain, draw, ...)."""
        return values.reshape(*self.shape, *values.shape[1:])

    @cached_property
    def responses(self) -> list[ResponseDraws]:
        """Each response's own parameters."""
        result = []
        for p, response in enumerate(self.model.responses):
            cutpoints = np.zeros((self.count, 1))
            if response.n_cutpoints:
                cutpoints = self.flat("cutpoints")[:, self.model.cutpoint_slices[p]]
            own = self.flat("beta")[:, self.model.response_slices[p]]
            beta, side = map(np.ascontiguousarray, np.hsplit(own, [len(response.formula.columns)]))
            sd, learned = np.sqrt(self.flat("noise_variance")[:, p]), own[:, :0]
            if response.learned:
                learned = self.flat("family_parameters")[:, self.model.parameter_slices[p]]
            curve = self.model.curves[p]
            result.append(ResponseDraws(response, curve, beta, sd, cutpoints, side, learned))
        return result

    @property
    def is_large(self) -> bool:
        """Whether the study has slabs."""
        return self.model.slab_size is not None

    def prepare(self) -> None:
        """Read now what judging the chains will need of the data."""
        _ = self.observed

    @_of_data
    def counts(self) -> np.ndarray:
        """The numbers of observations (subject, response)."""
        return slabs.counts_of(self.data)

    @_of_data
    def observed(self) -> list[Cells]:
        """Each response's observations, or in a large study an even sample of them."""
        if not self.is_large:
            return self.model.observed(self.data)
        sketch = sketch_of(self.data, self.model.axis, self.counts, self.model.covariates)
        return [in_study(cells, sketch) for cells in self.model.observed(sketch)]

    @_of_data
    def observed_locations(self) -> dict[str, np.ndarray]:
        """Where each curve has any value."""
        return observed_locations(self.data, self.model.axis)

    def observed_in(self, part: slice) -> list[Cells]:
        """Return all observations of consecutive subjects, who are numbered from 0 again."""
        if self.is_large:
            return self.model.observed(self.data_of(part))
        return [cells.of_subjects(part) for cells in self.observed]

    def data_of(self, part: slice) -> xr.Dataset:
        """Return the data of consecutive subjects, in memory."""
        return slabs.loaded(self.data.isel(subject=part))

    def excerpt(self, subjects: slice | np.ndarray | None = None, most: int = 0) -> "Draws":
        """Return a large study's draws as those of a small one, which has some of its subjects.

        By default they are evenly spread. With `most`, each keeps about so many observations of a
        response.
        """
        if not self.is_large:
            return self
        count, width = len(self.counts), self.data["y"][0].size
        if subjects is None:
            subjects = evenly(count, max(_CELLS // width, _FEWEST))
        subjects = np.arange(count)[subjects]
        data = slabs.some_subjects(self.data, subjects)
        if most:
            y, rng = data["y"].values, np.random.default_rng(0)
            for own, counts in zip(y, self.counts[subjects], strict=True):
                own[rng.random(own.shape) * counts[:, None] > most] = np.nan
        of_data: dict[str, Any] = {"courses": self.courses, "members": []}
        posterior = self.posterior.isel(subject=subjects, missing_dims="ignore")
        for level, own in zip(self.model.levels, self.members, strict=True):
            kept, group = np.unique(own.group[subjects], return_inverse=True)
            of_data["members"].append(Members(group, own.labels[kept]))
            posterior = posterior.isel({level.key: kept})
        if self.model.event:
            of_data["outcomes"] = self.outcomes.of_subjects(subjects)
        return Draws(replace(self.model, slab_size=None), data, posterior, self.seed, of_data)

    @_of_data
    def outcomes(self) -> Outcomes:
        """The subjects' outcomes, for a model with an event."""
        assert self.model.event is not None
        return self.model.event.outcomes(self.data, self.model.axis)

    @_of_data
    def members(self) -> list[Members]:
        """The groups of each level."""
        return [level.grouping.members(self.data) for level in self.model.levels]

    @property
    def sources(self) -> list[str]:
        """The names of the levels, and then "subject"."""
        return [*(level.name for level in self.model.levels), "subject"]

    @property
    def owners(self) -> list[Members]:
        """The groups of each of the `sources`. In the last, every subject is a group of its own."""
        labels = self.data["subject"].values
        return [*self.members, Members(np.arange(len(labels)), labels)]

    def level(self, group: Any) -> LevelModel | None:
        """Return the level that the user's `group` names, or None for "subject"."""
        for level in self.model.levels:
            if group in (level.name, "/".join(level.grouping.columns)) and group != "subject":
                return level
        if not isinstance(group, str) or group != "subject":
            advice = suggest(group, self.sources) if self.model.levels else "Fit with groups=."
            raise ValueError(f"The fit has no level {group!r}. {advice}")
        return None

    def sigma(self, group: str | None = None) -> np.ndarray:
        """Return the covariance (draw, column, column) of one source's curves, or of their sum."""
        if group is None:
            return reduce(np.add, map(self.sigma, self.sources))
        level = self.level(group)
        own = self.flat("sigma" if level is None else f"sigma_{level.key}")
        before = 0 if level is None else level.first_column
        around = before, self.model.n_columns - before - own.shape[1]
        return np.pad(own, [(0, 0), around, around]) if any(around) else own

    def covariance(
        self, group: str | None = None, fixed: Mapping[str, Any] | None = None
    ) -> np.ndarray:
        """Return `sigma` times its slopes' multipliers, so that it goes with `Model.psi`.

        Their products are averaged over the observations, with the covariates that are `fixed`.
        """
        if not self.model.slopes:
            return self.sigma(group)
        x, share = self.multipliers
        x = x.copy()
        for slope in self.model.slopes:
            if slope.name in (fixed or {}):
                x[:, slope.places] = slope.at((fixed or {})[slope.name])
        x = x[:, self.model.multiplier]
        return self.sigma(group) * (x.T * share @ x)

    @_of_data
    def multipliers(self) -> tuple[np.ndarray, np.ndarray]:
        """The slopes' (row, multiplier), and the share of all observations that has each row."""
        counts = np.concatenate(
            [np.bincount(own.design_row, None, len(own.design)) for own in self.observed]
        )
        rows: list[Any] = [own.slopes for own in self.observed]
        distinct, position = np.unique(np.vstack(rows), axis=0, return_inverse=True)
        return distinct, np.bincount(position.ravel(), counts) / counts.sum()

    def with_posterior(self, posterior: xr.Dataset) -> "Draws":
        """Return other draws for the same data, whose observations are not collected again."""
        return replace(self, posterior=posterior)

    def thinned(self, count: int) -> "Draws":
        """Return evenly spaced draws, at least `count` if there are as many."""
        step = max(1, self.count // count)
        return self.with_posterior(self.posterior.isel(draw=slice(None, None, step)))

    @_of_data
    def courses(self) -> dict[str, Course]:
        """How each covariate runs along t, which decides its value where it was not recorded."""
        return self.model.courses(self.data)

    @_of_data
    def replicates_apart(self) -> xr.Dataset:
        """The data that means average over, in which replicates that differ count as subjects."""
        names = [name for name in self.model.covariates if name not in self.model.axis.names]
        data = slabs.only(self.data, names)
        lazy = {k: x.variable for k, x in data.data_vars.items() if x.chunks and k != "y"}
        what, advice = f"The covariates {[*lazy]}, which a mean averages over,", "Use curves()."
        check_memory(3 * sum(own.nbytes for own in lazy.values()), what, advice)
        data = data.assign({name: own.compute() for name, own in lazy.items()})
        return replicates.apart(
            self.data.assign(data[[*lazy]]) if lazy else self.data, names, self.model.axis
        )

    @_of_data
    def at_risk(self) -> AtRisk | None:
        """The times at risk, if there is an event."""
        if self.model.event is None:
            return None
        return self.model.followed(self.data, self.courses, self.outcomes)

    def at_risk_in(self, part: slice) -> AtRisk | None:
        """Return those of consecutive subjects."""
        if not (self.is_large and self.model.event):
            return self.at_risk and self.at_risk.of_subjects(part)
        return self.model.followed(
            self.data_of(part), self.courses, self.outcomes.of_subjects(part)
        )

    def values_of(self, name: str) -> pd.Series:
        """Return the distinct values that a covariate has in the fitted data."""
        return distinct_values(self.data, name)

    def label(
        self, values: Any, dims: tuple[str, ...], name: str, /, **coords: Any
    ) -> xr.DataArray:
        """Return `values` (chain, draw, *dims) with the coordinates that the fit knows."""
        known = {"subject": self.data["subject"].variable, "response": self.model.names}
        known |= {dim: self.posterior[dim].variable for dim in ("chain", "draw")}
        dims = ("chain", "draw", *dims)
        coords = {dim: known[dim] for dim in dims if dim in known} | coords
        return xr.DataArray(values, coords, dims, name)

    def seed_of(self, stream: Stream, part: slice) -> np.random.SeedSequence:
        """Return the seed of one stream for one chunk of subjects."""
        return np.random.SeedSequence(self.seed, spawn_key=(0, stream, part.start))

    def subject_chunks(self, data: xr.Dataset) -> list[slice]:
        """Split the subjects, in the same way for every summary so that all see one alpha."""
        cells = len(self.model.responses) * data.sizes[location_dim(data)]
        size = CHUNK / self.count / max(cells, self.model.n_columns)
        return split(data.sizes["subject"], min(size, BLOCK / 8 / cells) if self.is_large else size)

    @cached_property
    def inheritance(self) -> Inheritance:
        """The fitted subjects' groups."""
        gamma = [self.flat(f"gamma_{level.key}") for level in self.model.levels]
        return Inheritance(self.model, [own.group for own in self.members], gamma)

    def alpha(self, part: slice) -> np.ndarray:
        """Return a chunk of the fitted subjects' alpha (draw, subject, basis)."""
        if "alpha" not in self.posterior:
            own = self.observed_in(part), self.at_risk_in(part), self.inheritance.of(part)
            return self._sample(Known(*own), part, Stream.FITTED)[0]
        kept = self.posterior["alpha"].variable[:, :, part].compute(scheduler="synchronous").values
        return kept.reshape(self.count, *kept.shape[2:])

    def curves(self, part: slice) -> np.ndarray:
        """Return a chunk of the fitted subjects' curve coefficients (draw, subject, column)."""
        return self.inheritance.of(part).added_to(self.alpha(part))

    def sample_alpha(
        self, known: Known, part: slice, stream: Stream
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a chunk of subjects' alpha for each draw, and its mean given the latent values."""
        cells, own = [seen.of_subjects(part) for seen in known.observed], known.inheritance.of(part)
        at_risk = known.at_risk and known.at_risk.of_subjects(part)
        return self._sample(Known(cells, at_risk, own), part, stream)

    def _sample(self, known: Known, part: slice, stream: Stream) -> tuple[np.ndarray, np.ndarray]:
        cells, at_risk, own = known
        problem = self.model.problem(cells, part.stop - part.start, own.groups, at_risk)
        alpha, mean = draw_alpha(problem, self.scaled | own.scaled(), self.seed_of(stream, part))
        return alpha * self.model.units["alpha"], mean * self.model.units["alpha"]

    @cached_property
    def scaled(self) -> dict[str, np.ndarray]:
        """The draws that all subjects share, as the sampler takes them."""
        names = {"beta", "noise_variance", "sigma", "cutpoints", "association", "family_parameters"}
        names &= set(self.posterior)
        names |= {f"sigma_{level.key}" for level in self.model.levels}
        empty = {"cutpoints": np.empty((self.count, 0))}
        return self.model.scaled(empty | {name: self.flat(name) for name in names})
