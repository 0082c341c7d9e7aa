"""Settling the functions of the subjects, or of a level, from the data."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from fdmix.bases import FPCA, FixedBasis
from fdmix.data import Members, TimeAxis, families_of
from fdmix.formula import resolve_basis
from fdmix.model.cells import Cells
from fdmix.model.functions import Functions
from fdmix.model.identification import Visits
from fdmix.model.settings import Settings

Table = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Chooser:
    """What the choice rests on.

    Attributes
    ----------
    data : Dataset
    axis : TimeAxis
    cells : dict of Cells
        By response.
    default : FixedBasis or None
        None lets each response's visits decide.
    levels : dict of Members
    """

    data: xr.Dataset
    axis: TimeAxis
    cells: Mapping[str, Cells]
    default: FixedBasis | None
    levels: Mapping[str, Members]
    _estimated: dict[Any, Any] = field(default_factory=dict)

    def functions(self, settings: Settings, source: str) -> list[Functions]:
        """Return each response's functions for "subject" or a level, after any intercepts."""
        axis, names = self.axis, list(self.cells)
        t = axis.locations(self.data)
        locations = np.unique(t[~np.isnan(t)])
        families, domain = families_of(self.data), (axis.start, axis.stop)
        shared = {}
        if isinstance(settings.basis, FPCA) and settings.joint:
            shared = self._components(names, settings.basis, settings, source)
        functions, first = [], len(names) if settings.subject_intercept else 0
        for position, name in enumerate(names):
            basis, table = settings.basis_of(name) or self.default, shared.get(name)
            if basis is None:
                basis = Visits(self.cells[name], families[name], domain).default_basis(len(names))
            if isinstance(basis, FixedBasis):
                basis = resolve_basis(basis, locations, axis.kind == "dates")
            elif isinstance(basis, FPCA) and not shared:
                table = self._components([name], basis, settings, source)[name]
            intercept = position if settings.subject_intercept else None
            functions.append(Functions(basis, domain, first, intercept, table))
            first += 0 if shared else functions[-1].size
        return functions

    def _components(
        self, names: list[str], basis: FPCA, settings: Settings, source: str
    ) -> dict[str, Table]:
        """Return each response's part of the scaled eigenfunctions, on their grid."""
        from fdmix.covariance import latent_basis  # statsmodels takes a second to import

        key = (*names, repr(basis), settings.subject_intercept)
        if key not in self._estimated:
            self._estimated[key] = latent_basis(
                self.data.isel(response=[list(self.cells).index(name) for name in names]),
                basis,
                mean={name: settings.mean_of(name) for name in names},
                standardize=settings.standardize,
                center_subjects=settings.subject_intercept,
                levels=self.levels,
            )
        grid, values = self._estimated[key]
        return {name: (grid, own) for name, own in zip(names, values[source], strict=True)}
