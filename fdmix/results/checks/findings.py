"""All checks together, in the order in which to mend their findings."""

from collections.abc import Iterator

import pandas as pd

from fdmix.results.checks import (
    dropout,
    means,
    noise,
    outliers,
    scalars,
    slopes,
    structure,
    survival,
    unused,
    within,
)
from fdmix.results.checks.evidence import Finding
from fdmix.results.checks.residuals import Standardised
from fdmix.results.convergence.diagnostics import MIN_ESS, shortfall
from fdmix.results.posterior.draws import Draws
from fdmix.results.posterior.tables import Findings
from fdmix.results.record import Record

_AT_ONCE = 60  # observations of each subject of a large study, at which every fit looks


def check(draws: Draws, record: Record, diagnostics: pd.DataFrame | None = None) -> Findings:
    """Return a row for each finding. `diagnostics` spares computing them again."""
    rows = [*_convergence(draws, record, diagnostics)]
    seen = Standardised.for_tests(draws := draws.excerpt())
    rows += [
        *structure.unidentified_bases(draws),
        *means.parted_means(draws),
        *survival.parted_survival(draws),
        *structure.stiff_means(seen),
        *within.two_effects(seen),
        *slopes.missing_slopes(seen),
        *unused.unused_columns(draws, record.likenesses),
        *structure.small_bases(seen),
        *scalars.related_scalars(seen),
        *noise.noise_findings(seen),
        *outliers.outlying_subjects(seen),
        *dropout.dropout(seen),
    ]
    return Findings(rows, columns=list(Finding._fields))


def at_once(draws: Draws) -> Iterator[Finding]:
    """Yield the findings that make a result plainly wrong, of which every fit warns."""
    draws = draws.excerpt(most=_AT_ONCE)
    yield from means.parted_means(draws, only_large=True)
    yield from survival.parted_survival(draws, only_large=True)
    if len(draws.responses) - draws.model.n_curves > 1:
        yield from scalars.related_scalars(Standardised.for_tests(draws))


def _convergence(draws: Draws, record: Record, table: pd.DataFrame | None) -> Iterator[Finding]:
    sampling = record.sampling
    if found := shortfall(draws, min(sampling.ess or MIN_ESS, MIN_ESS), sampling.tune, table):
        finding = "The chains have not converged, so neither results nor other checks are reliable."
        yield Finding("convergence", "", finding, found.evidence, found.advice)
