"""What a model is learned from: all of a small study, or two samples of a large one."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr

from fdmix.data import TimeAxis, covariate_table, families_of, slabs
from fdmix.data.sketch import OWNER, Needs, sketch_of
from fdmix.formula import category_columns, require_no_constants, term_variables
from fdmix.geometry.spacing import evenly
from fdmix.model.cells import Cells
from fdmix.model.pilot import n_wanted


@dataclass(frozen=True)
class Samples:
    """Both are the data themselves in a small study.

    Attributes
    ----------
    counts : int array (subject, response)
        Of the observations in the whole study.
    whole : Dataset
        Some whole subjects, who show what curves are like.
    spread : Dataset
        A sketch, which shows what the values and the covariates are like.
    """

    counts: np.ndarray
    whole: xr.Dataset
    spread: xr.Dataset

    @classmethod
    def of(cls, data: xr.Dataset, *, sampled: bool) -> Self:
        """Return them, as yet without a sketch."""
        counts = slabs.counts_of(data)
        if not sampled:
            return cls(counts, data, data)
        chosen = [np.zeros(1, np.int64)]
        for own in counts.T[counts.any(axis=0)]:
            ranked = np.argsort(own, kind="stable")[np.sum(own == 0) :]
            chosen.append(ranked[evenly(len(ranked), n_wanted(own[ranked]))])
        data = data.assign({OWNER: ("subject", np.arange(len(counts)))})
        whole = slabs.some_subjects(data, np.unique(np.concatenate(chosen[1:] or chosen)))
        return cls(counts, whole, whole)

    @property
    def is_sampled(self) -> bool:
        """Whether they are less than the data."""
        return OWNER in self.whole.variables

    def sketched(self, data: xr.Dataset, axis: TimeAxis, formulas: Mapping[str, list[str]]) -> Self:
        """Return them with the sketch that each response's formulas need."""
        if not self.is_sampled:
            return self
        needs = {}
        for name, family in families_of(data).items():
            for text in formulas[name]:
                require_no_constants(text, [*data.variables, *axis.names])
            terms = [own for text in formulas[name] for own in term_variables(text)]
            factors = {own for text in formulas[name] for own in category_columns(text)}
            needs[name] = Needs([*terms, {"t", *filter(None, [family.exposure])}], factors)
        names = {name for own in needs.values() for term in own.terms for name in term}
        first = np.zeros(1, int)
        for name in names:
            covariate_table(self.whole, [name], first, first, axis)  # which may refuse it
        return replace(self, spread=sketch_of(data, axis, self.counts, names, needs))


def owners_in(sample: xr.Dataset) -> np.ndarray:
    """Return the position in the study of each of a sample's subjects."""
    return sample[OWNER].values if OWNER in sample.variables else np.arange(sample.sizes["subject"])


def in_study(cells: Cells, sample: xr.Dataset) -> Cells:
    """Return a sample's cells with their subjects numbered as in the study."""
    return replace(cells, subject=owners_in(sample)[cells.subject])
