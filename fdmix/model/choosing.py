"""Settling the functions of the subjects, or of a level, from the data."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from fdmix.bases import FPCA, Basis, FixedBasis, Tensor
from fdmix.data import Members, TimeAxis, families_of
from fdmix.data.ranges import observed_locations
from fdmix.formula import MeanFormula, resolve_basis
from fdmix.geometry.domains import Domain, inside, is_plane
from fdmix.model import detail, former
from fdmix.model.cells import Cells
from fdmix.model.functions import Functions
from fdmix.model.guides import guided
from fdmix.model.identification import Visits
from fdmix.model.pilot import Pilot
from fdmix.model.scalars import CONSTANT
from fdmix.model.settings import Settings

Table = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Chooser:
    """What the choice rests on.

    Attributes
    ----------
    data : Dataset
    axis : TimeAxis
    spans : dict of Domain
        By response, for those that are curves.
    cells : dict of Cells
        By response.
    formulas : dict of MeanFormula
        By response.
    release : str or None
        An earlier version of fdmix, whose default sizes apply.
    levels : dict of Members
    shares : dict of float
        By response, as in `Pilot`.
    """

    data: xr.Dataset
    axis: TimeAxis
    spans: Mapping[str, Domain]
    cells: Mapping[str, Cells]
    formulas: Mapping[str, MeanFormula]
    release: str | None
    levels: Mapping[str, Members]
    shares: Mapping[str, float]
    _estimated: dict[Any, Any] = field(default_factory=dict)
    _pilots: dict[str, Pilot] = field(default_factory=dict)

    def functions(self, settings: Settings, source: str) -> list[Functions]:
        """Return each response's functions for "subject" or a level, after any intercepts."""
        names, shared = list(self.cells), {}
        if isinstance(settings.basis, FPCA) and settings.joint:
            shared = self._components(list(self.spans), settings.basis, settings, source)
        functions, start = [], len(names) if settings.subject_intercept else 0
        first = start + max((values.shape[1] for _, values in shared.values()), default=0)
        for position, name in enumerate(names):
            once, table = name not in self.spans, shared.get(name)
            basis = self._settled(name, CONSTANT if once else settings.basis_of(name), settings)
            if isinstance(basis, FPCA) and not shared:
                table = self._components([name], basis, settings, source)[name]
            place = start if name in shared else first, position if start else None
            domain = self.spans.get(name, self.axis.domain)
            functions.append(Functions(basis, domain, *place, table, once))
            first += 0 if name in shared else functions[-1].size
        return self.guided(functions, settings, source)

    def mean(self, name: str, functions: Functions, settings: Settings) -> MeanFormula:
        """Return a response's formula with its default sizes, given the subjects' functions."""
        if self.release or functions.once:
            return self.formulas[name]
        n_functions = functions.size if functions.table is None else 0
        return detail.default_mean(self._pilot(name, settings), n_functions)

    def guided(
        self, functions: list[Functions], settings: Settings, source: str
    ) -> list[Functions]:
        """Return the functions of "subject" or a level with their guides, if the prior has any."""
        prior = settings.priors.covariance
        if not getattr(prior, "guided", False) or settings.covariance != "unstructured":
            return functions
        group = self.levels[source].group if source in self.levels else None
        each = zip(functions, self.cells, strict=True)
        return [guided(own, self._pilot(name, settings), group) for own, name in each]

    def _pilot(self, name: str, settings: Settings) -> Pilot:
        if name not in self._pilots:
            domain, points = self.spans.get(name, self.axis.domain), None
            if is_plane(domain):
                own = [name] if settings.domain == "own" and name in self.spans else self.spans
                points = np.unique(np.concatenate([self._observed[x] for x in own]))
            visits = Visits(self.cells[name], families_of(self.data)[name], domain, points)
            options = self.formulas[name], self.axis.part_names, self.shares.get(name, 1.0)
            self._pilots[name] = Pilot(visits, *options)
        return self._pilots[name]

    def _settled(self, name: str, basis: Basis | None, settings: Settings) -> Basis:
        """Return a basis, or the default, with the options that the locations decide."""
        pilot = self._pilot(name, settings)
        domain, points = pilot.visits.domain, pilot.visits.points
        if basis is None and self.release:
            basis = former.default_basis(self.release, self.data, pilot.visits, len(self.spans))
        basis = basis or detail.default_basis(pilot, len(self.spans))
        if not isinstance(basis, FixedBasis):
            return basis
        if points is not None:
            return Tensor.of(basis, points, domain)
        locations = np.unique(self.axis.locations(self.data))
        return resolve_basis(basis, locations[inside(locations, domain)], self.axis.kind == "dates")

    @cached_property
    def _observed(self) -> dict[str, np.ndarray]:
        return observed_locations(self.data, self.axis)

    def _components(
        self, names: list[str], basis: FPCA, settings: Settings, source: str
    ) -> dict[str, Table]:
        """Return each response's part of the scaled eigenfunctions, on their grid."""
        from fdmix.principal_components import latent_basis

        key = (*names, repr(basis), settings.subject_intercept)
        if key not in self._estimated:
            self._estimated[key] = latent_basis(
                self.data.isel(response=[list(self.cells).index(name) for name in names]),
                basis,
                mean={name: settings.mean_of(name) for name in names},
                standardize=settings.standardize,
                center_subjects=settings.subject_intercept,
                levels=self.levels,
                domain=settings.domain,
            )
        (grid, values), tables = self._estimated[key], {}
        for name, own in zip(names, values[source], strict=True):
            within = inside(grid, self.spans[name])
            tables[name] = grid[within], own[within]
        return tables
