"""Whom a mean is about: the fitted subjects or some of them, with some covariates set."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.data import covariate_table, covariates_at, slabs
from fdmix.data.covariates import has_covariate, is_boolean, is_per_subject
from fdmix.errors import warn
from fdmix.formula import factor_levels
from fdmix.formula.levels import Levels
from fdmix.results.population.companions import warn_of_companions
from fdmix.results.posterior.draws import Draws
from fdmix.specs import plain
from fdmix.tables.cells import suggest

MOST_VALUES = 12  # of a number whose values count as levels
_TAKEN = ("chain", "draw", "response", "t", "contrast", "level")


class Population(NamedTuple):
    """The subjects who have the values in `among`, as if they had those in `fixed`."""

    fixed: Mapping[str, np.ndarray]  # each (t,)
    among: Mapping[str, Any]

    def at(self, stretch: slice) -> "Population":
        """Return the population at fewer locations."""
        return self._replace(fixed={name: own[stretch] for name, own in self.fixed.items()})

    def setting(self, name: str, value: Any, n_locations: int) -> "Population":
        """Return the population with one more covariate set."""
        return self._replace(fixed={**self.fixed, name: np.full(n_locations, value)})


@dataclass(frozen=True)
class Populations:
    """What the arguments `covariates` and `by` ask for.

    Attributes
    ----------
    fixed : dict of array (t,)
    levels : dict of list
        The values of each column of `by`.
    imposed : bool
        Whether everyone is given each of these, and not split by them.
    """

    fixed: dict[str, np.ndarray]
    levels: dict[str, list[Any]]
    imposed: bool

    @classmethod
    def of(
        cls, draws: Draws, covariates: Any, by: Any, n_locations: int, also_set: Sequence[str] = ()
    ) -> Self:
        """Check the user's arguments."""
        fixed = _fixed_covariates(draws, covariates, n_locations)
        imposed = [x for x in by if x in draws.model.covariates] if isinstance(by, Mapping) else []
        warn_of_companions(draws, [*fixed, *imposed, *also_set])
        if isinstance(by, Mapping):
            result = cls(fixed, {}, imposed=True)
            for name, values in by.items():
                result.require_free(name, "by")
                result = replace(result, levels=result.levels | {name: chosen(draws, name, values)})
            return result
        names = [] if by is None else [by] if isinstance(by, str) else by
        if not isinstance(names, list | tuple) or not all(isinstance(x, str) for x in names):
            raise TypeError(
                f"by must be a column such as 'arm', a list of them, or a dict such as "
                f"{{'age': [50, 60]}}, not {by!r}."
            )
        call = "Choose some, as in by={{{!r}: [{:g}, {:g}]}}."
        return cls(fixed, {name: required_levels(draws, name, call) for name in names}, False)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of values of each column of `by`."""
        return tuple(map(len, self.levels.values()))

    @property
    def coords(self) -> dict[str, np.ndarray]:
        """The dimensions that `by` adds."""
        return {dimension_of(name): np.array(own) for name, own in self.levels.items()}

    def each(self, n_locations: int) -> list[Population]:
        """Return one population for each combination of the values of `by`."""
        rows = [
            dict(zip(self.levels, x, strict=True)) for x in itertools.product(*self.levels.values())
        ]
        if not self.imposed:
            return [Population(self.fixed, row) for row in rows]
        given = [{name: np.full(n_locations, x) for name, x in row.items()} for row in rows]
        return [Population(self.fixed | own, {}) for own in given]

    def require_free(self, name: str, argument: str) -> None:
        """Refuse to set a covariate twice."""
        if name in self.fixed or (self.imposed and name in self.levels):
            other = "covariates" if name in self.fixed else "by"
            raise ValueError(f"Both {argument} and {other} set {name!r}. Leave it out of {other}.")

    def description(self, draws: Draws, also_set: Sequence[str] = ()) -> dict[str, str]:
        """Return the attributes that say who is averaged over."""
        known = {*self.fixed, *self.levels, *also_set}
        free = [name for name in own_covariates(draws, draws.model.covariates) if name not in known]
        who = "subjects" if not self.levels or self.imposed else f"each {' and '.join(self.levels)}"
        who += "'s subjects" * (who != "subjects")
        who += f" and groups of {', '.join(draws.sources[:-1])}" * bool(draws.model.levels)
        attrs = {"averaged_over": who + f", with their own {', '.join(free)}" * bool(free)}
        values = [
            f"{name} = {plain(own[0])}" if (own == own[0]).all() else f"{name} as given along t"
            for name, own in self.fixed.items()
        ]
        return attrs | {"held_at": ", ".join(values)} if values else attrs


def held_values(draws: Draws, covariates: Any) -> dict[str, Any]:
    """Return the argument `covariates` checked, where each may have only one value."""
    if isinstance(covariates, Mapping) and (
        many := [k for k, x in covariates.items() if np.ndim(x)]
    ):
        raise ValueError(
            f"Here covariates gives {many[0]!r} one value. For several, call it for each."
        )
    return {name: plain(own[0]) for name, own in _fixed_covariates(draws, covariates, 1).items()}


def subgroups_of(draws: Draws, by: Any) -> list[Population]:
    """Return those who have each value of the columns `by`, at one location."""
    return Populations.of(draws, None, by, 1).each(1)


def dimension_of(name: str) -> str:
    """Return what a column of `by` is called in a result."""
    return f"{name}_" if name in _TAKEN else name


def own_covariates(draws: Draws, names: Sequence[str]) -> list[str]:
    """Return the names that are not the location's."""
    return [name for name in names if name not in draws.model.axis.names]


def require_covariate(draws: Draws, name: str) -> None:
    """Refuse a name that no response's model reads."""
    known = own_covariates(draws, draws.model.covariates)
    if name in known:
        return
    if name in draws.model.axis.names:
        raise ValueError(
            f"{name!r} is the location, along which every result runs; choose some with t=. To "
            "compare each with the first, take mean = fit.mean(), and then "
            "fdmix.interval(mean - mean.isel(t=0, drop=True))."
        )
    if name in draws.model.group_columns:
        level = next(own.name for own in draws.model.levels if name in own.grouping.columns)
        advice = f" Means integrate over its groups; fit.curves(group={level!r}) has each one's."
    elif not isinstance(name, str) or has_covariate(draws.data, name):
        advice = ""
    else:
        hint = suggest(name, known).partition("Choose from")[0]
        advice = f" {hint}To compare its values, put it in the mean and fit again."
    raise ValueError(
        f"{name!r} is not a covariate of the model, which has {known or 'none'}.{advice}"
    )


def observed_values(draws: Draws, name: str) -> pd.Series:
    """Return a covariate wherever any response was observed, indexed by the subject's position.

    A subject of a large study has each of its values once.
    """
    data, axis = draws.data, draws.model.axis
    if draws.is_large and name not in axis.names and is_per_subject(data, name):
        subject = np.flatnonzero(draws.counts.any(axis=1))
        return (
            covariate_table(data, [name], subject, 0 * subject, axis)[name]
            .set_axis(subject)
            .dropna()
        )
    is_large = slabs.is_large(data)

    def of_slab(slab: xr.Dataset, first: int) -> pd.Series:
        subject, cell = np.nonzero(slab["y"].notnull().values.any(axis=1))
        values = covariate_table(slab, [name], subject, cell, axis)[name].set_axis(first + subject)
        if is_large:
            values = values[~pd.DataFrame({0: subject, 1: values.array}).duplicated().to_numpy()]
        return values.dropna()

    each = slabs.each_slab(slabs.only(data, [name]), of_slab)
    if isinstance(each[0].dtype, pd.CategoricalDtype) and is_large:
        each = [own.astype(draws.values_of(name).dtype) for own in each]
    return pd.concat(each)


def levels_of(draws: Draws, name: str) -> list[Any] | None:
    """Return a covariate's levels, the reference first; None for a number with many values."""
    values = observed_values(draws, name).drop_duplicates()
    levels = factor_levels({x: formula for x, formula, _ in draws.model.means}, name, values)
    if levels is None and len(values) <= MOST_VALUES:
        levels = Levels().arrange(values)
    return [bool(x) for x in levels] if levels and is_boolean(draws.data, name) else levels


def required_levels(draws: Draws, name: str, call: str) -> list[Any]:
    """Return a covariate's levels, or refuse with `call`, filled with its name and quartiles."""
    require_covariate(draws, name)
    if (levels := levels_of(draws, name)) is None:
        values = observed_values(draws, name)
        quartiles = (float(f"{x:.3g}") for x in np.quantile(values.unique(), [0.25, 0.75]))
        advice = call.format(name, *quartiles)
        raise ValueError(f"{name!r} is a number with {values.nunique():,} values. {advice}")
    return levels


def chosen(draws: Draws, name: str, given: Any) -> list[Any]:
    """Return the values that everyone is to be given in turn; warn of one beyond the data."""
    require_covariate(draws, name)
    values = [plain(x) for x in np.atleast_1d(np.asarray(given, dtype=object))]
    if np.ndim(given) > 1 or not values or pd.isna(values).any() or len({*values}) < len(values):
        raise ValueError(f"The values of {name!r} must be distinct and not missing, not {given!r}.")
    seen = observed_values(draws, name)
    if seen.dtype.kind == "f" and not any(
        x.formula.codings_of(name) for x in draws.model.responses
    ):
        if text := [x for x in values if isinstance(x, str)]:
            raise ValueError(f"{name!r} is a number, so it cannot be {text[0]!r}.")
        if beyond := [x for x in values if not seen.min() <= x <= seen.max()]:
            warn(
                f"{name} = {beyond[0]:g} lies outside the fitted values, {seen.min():g} to "
                f"{seen.max():g}, so its result rests on the formula alone."
            )
    return values


def _fixed_covariates(draws: Draws, covariates: Any, n_locations: int) -> dict[str, np.ndarray]:
    """Return the covariates that the user set, each with one value per location."""
    if covariates is None:
        return {}
    if not isinstance(covariates, Mapping | pd.Series | pd.DataFrame):
        raise TypeError(f"covariates must be a dict such as {{'age': 50}}, not {covariates!r}.")
    fixed = {}
    for key, given in covariates.items():
        require_covariate(draws, name := str(key))
        values = np.atleast_1d(given)
        each = f"For one curve per value, use by={{{name!r}: {values.tolist()[:6]}}}"
        if values.shape not in ((1,), (n_locations,)) or pd.isna(values).any():
            raise ValueError(
                f"covariates[{name!r}] must be one value, or one for each of the {n_locations} "
                f"locations, and not missing, but is {given!r}." + f" {each}." * (values.size > 1)
            )
        along_t = isinstance(given, xr.DataArray) and given.dims == ("t",)
        if (values != values[0]).any() and not along_t and never_changes(draws, name):
            warn(
                f"covariates[{name!r}] is read as one value per location, so the result is one "
                f"curve along which {name!r} changes, though it changes for no subject. {each}. "
                "If a change is meant, pass xarray.DataArray(values, dims='t')."
            )
        fixed[name] = np.broadcast_to(values, n_locations)
    return fixed


def never_changes(draws: Draws, name: str) -> bool:
    """Return whether each subject keeps one value of a covariate."""
    return bool((observed_values(draws, name).groupby(level=0).nunique() <= 1).all())


def belong(
    draws: Draws, data: xr.Dataset, among: Mapping[str, Any], subject: np.ndarray, t: np.ndarray
) -> np.ndarray:
    """Return which pairs of a subject and a location have the values in `among`."""
    table = covariates_at(data, among, subject, t, draws.model.axis, draws.courses)
    return np.all([np.ones(len(t), bool), *(table[x] == own for x, own in among.items())], axis=0)
