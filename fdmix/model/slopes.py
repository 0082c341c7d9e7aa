"""Random slopes: more functions of the subjects or of a level, which a covariate multiplies.

The covariate is centred and scaled first, into *multipliers*. So neither its origin nor its units
change the prior. A cell's multipliers are 1 and then those of all slopes of the model.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.data import Members, TimeAxis, covariate_table, require_complete
from fdmix.data.covariates import has_covariate, is_per_subject
from fdmix.errors import warn
from fdmix.formula import MeanFormula, in_formula, variables
from fdmix.model.cells import Cells
from fdmix.model.functions import Functions
from fdmix.model.samples import Samples, owners_in
from fdmix.model.scaling import rounded
from fdmix.specs import plain

_MOST_MULTIPLIERS = 12
_LEAST_SHARE = 1e-3  # of a slope's functions, that its source's own cannot draw


@dataclass(frozen=True)
class Slope:
    """A covariate with a random effect.

    Attributes
    ----------
    name : str
    formula : MeanFormula
        An intercept and the covariate's columns.
    centre : array (column,)
    whitener : array (column, multiplier)
    first : int
        Among a cell's multipliers.
    """

    name: str
    formula: MeanFormula
    centre: np.ndarray
    whitener: np.ndarray
    first: int

    @property
    def places(self) -> range:
        """Its multipliers, among a cell's."""
        return range(self.first, self.first + len(self.centre))

    def multipliers(self, design: np.ndarray) -> np.ndarray:
        """Return its own (row, multiplier), from its formula's design."""
        return rounded((design[:, 1:] - self.centre) @ self.whitener)

    def at(self, value: Any) -> np.ndarray:
        """Return those at one value of the covariate."""
        return self.multipliers(self.formula.matrix(pd.DataFrame({self.name: [value]})))[0]

    def to_dict(self) -> dict[str, Any]:
        """Return it as plain values that JSON can hold."""
        values = {
            name: plain(getattr(self, name)) for name in ("name", "centre", "whitener", "first")
        }
        return values | {"formula": self.formula.to_dict()}

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Rebuild what `to_dict` described."""
        centre, whitener = (np.array(values[name], float) for name in ("centre", "whitener"))
        formula = MeanFormula.from_dict(values["formula"])
        return cls(values["name"], formula, centre, whitener, values["first"])


def slope_terms(given: Any) -> dict[str, tuple[str, ...]]:
    """Return the argument `slopes`, with a tuple of covariates for each key."""
    if given is None:
        return {}
    each: Any = given.items() if isinstance(given, Mapping) else [(None, given)]
    result = {key: (own,) if isinstance(own, str) else own for key, own in each}
    for key, own in result.items():
        is_list = isinstance(own, list | tuple) and all(isinstance(name, str) for name in own)
        if not (isinstance(key, str) and is_list):
            raise TypeError(
                "slopes must give a level of groups, or 'subject', a covariate or a list of them, "
                f"as in slopes={{'mouse': 'cue'}}, not {given!r}."
            )
    return {key: tuple(dict.fromkeys(own)) for key, own in result.items() if own}


def term_of(data: xr.Dataset, text: str) -> str:
    """Return a slope's covariate as a formula has it. It may be one already, as C(dose) is."""
    return in_formula(text) if has_covariate(data, text) or "(" not in text else text


def learn_slopes(
    data: xr.Dataset,
    samples: Samples,
    axis: TimeAxis,
    wanted: Mapping[str, Sequence[str]],
    owners: Mapping[str, Members],
    means: Sequence[MeanFormula],
    cells: Sequence[Cells],
) -> tuple[tuple[Slope, ...], dict[str, dict[str, bool]]]:
    """Return the slopes, and for each source its covariates and whether they change within it.

    `cells` are those of the sample that is spread.
    """
    if not wanted:
        return (), {}
    subject, cell = (
        np.concatenate([getattr(x, name) for x in cells]) for name in ("subject", "cell")
    )
    slopes: dict[str, Slope] = {}
    uses: dict[str, dict[str, bool]] = {source: {} for source in wanted}
    for source, texts in wanted.items():
        columns = []
        for term in (term_of(data, text) for text in texts):
            name = _covariate_of(term, axis)
            table = covariate_table(samples.spread, [name], subject, cell, axis)
            require_complete(table, samples.spread["subject"].values[subject])
            if name not in slopes:
                first = 1 + sum(len(own.centre) for own in slopes.values())
                slopes[name] = _learned(name, term, table, axis, means, first)
            design, row = slopes[name].formula.distinct(table)
            columns.append(slopes[name].multipliers(design)[row])
            who = subject
            if samples.is_sampled:
                who, table = _of_subjects(data, samples, name, axis)
                row = slopes[name].formula.distinct(table)[1]
            owner = owners[source].group[who]
            uses[source][name] = _changes_within(name, source, slopes[name], row, owner)
            if uses[source][name] and not any(name in mean.variables for mean in means):
                warn(
                    f"{name!r} has a random slope but is in no response's mean, so its average "
                    "effect is held at 0. Add it to the mean, unless that is meant."
                )
        if np.linalg.eigvalsh(np.atleast_2d(np.cov(np.hstack(columns).T)))[0] < 1e-8:
            raise ValueError(
                f"The slopes {list(uses[source])} of {source!r} determine one another, so the data "
                "cannot tell them apart. Leave one out."
            )
    return tuple(slopes.values()), uses


def _of_subjects(
    data: xr.Dataset, samples: Samples, name: str, axis: TimeAxis
) -> tuple[np.ndarray, pd.DataFrame]:
    """Return subjects of a large study, and a covariate's values that show if any has several."""
    if is_per_subject(data, name):
        who = np.flatnonzero(samples.counts.any(axis=1))
        return who, covariate_table(data, [name], who, 0 * who, axis)
    each = []
    for own in samples.whole, samples.spread:
        subject, cell = np.nonzero(own["y"].notnull().values.any(axis=1))
        each.append((owners_in(own)[subject], covariate_table(own, [name], subject, cell, axis)))
    who, table = np.concatenate([x for x, _ in each]), pd.concat([x for _, x in each])
    known = table[name].notna().to_numpy()
    return who[known], table[known]


def _covariate_of(term: str, axis: TimeAxis) -> str:
    if len(names := variables(term)) != 1:
        raise ValueError(f"A slope takes one covariate, not {term!r}. Give several as a list.")
    if names[0] in axis.names:
        raise ValueError(
            f"{names[0]!r} is the location, along which every random curve runs already, so it "
            "takes no slope. For just a random intercept and slope in it, use the basis "
            "fdmix.Polynomial(1)."
        )
    return names[0]


def _learned(
    name: str,
    term: str,
    table: pd.DataFrame,
    axis: TimeAxis,
    means: Sequence[MeanFormula],
    first: int,
) -> Slope:
    if table[name].nunique() < 2:
        raise ValueError(
            f"{name!r} is always {plain(table[name].iloc[0])!r}, so the data cannot tell a slope "
            "on it. Take it out of slopes."
        )
    is_number = table[name].dtype.kind == "f" and term == in_formula(name)
    if is_number and any(mean.codings_of(name) for mean in means):
        term = f"C({term})"
    formula = MeanFormula.learn(term, table, axis.domain, axis.part_names)
    design, row = formula.distinct(table)
    if design.shape[1] - 1 > _MOST_MULTIPLIERS:
        raise ValueError(
            f"A slope on {name!r} would add {design.shape[1] - 1} random curves, over the limit of "
            f"{_MOST_MULTIPLIERS}. If its levels are like groups, cross it with them in groups=."
        )
    formula.require_independent(design)
    share = np.bincount(row) / len(row)
    centred = design[:, 1:] - (centre := share @ design[:, 1:])
    whitener = np.linalg.inv(np.linalg.cholesky(centred.T * share @ centred)).T
    return Slope(name, formula, centre, whitener, first)


def _changes_within(
    name: str, source: str, slope: Slope, row: np.ndarray, owner: np.ndarray
) -> bool:
    """Return whether any group has two values. Otherwise it takes several groups with each."""
    pairs = np.unique(owner * (row.max() + 1) + row)
    if len(pairs) > len(np.unique(owner)):
        return True
    if slope.formula.codings_of(name) and np.bincount(pairs % (row.max() + 1)).min() < 2:
        raise ValueError(
            f"The data cannot tell a slope on {name!r} for {source!r}. It never changes within "
            "one, so it could show only in their variance, and one of its levels occurs only once. "
            "Take it out of slopes, or merge levels."
        )
    return False


def require_new_shapes(
    name: str, source: str, functions: Sequence[Functions], cells: Sequence[Cells], places: range
) -> None:
    """Refuse a covariate that is a function of t alone, if a source's curves can draw it."""
    for own, seen in zip(functions, cells, strict=True):
        assert seen.slopes is not None
        t, example, location = np.unique(seen.t, return_index=True, return_inverse=True)
        x = seen.slopes[seen.design_row][:, places]
        if (x != x[example][location]).any():
            return
        psi = own.evaluate(t)
        products = np.hstack([psi * column[:, None] for column in x[example].T])
        left = products - psi @ np.linalg.lstsq(psi, products)[0]
        if np.square(left).sum() > _LEAST_SHARE * np.square(products).sum():
            return
    raise ValueError(
        f"The data cannot tell a slope on {name!r} for {source!r}: it follows from the location "
        "alone, so the random curves already include its effect. Take it out of slopes."
    )
