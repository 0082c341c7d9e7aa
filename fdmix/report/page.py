"""The report: what was found, whether to believe it, and then the details."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pandas as pd

from fdmix.chains import progress_bar
from fdmix.report import findings, markup
from fdmix.report.tables import doubts, estimates, formatted
from fdmix.results import Fit
from fdmix.results.checks.findings import check
from fdmix.results.convergence.diagnostics import MAX_R_HAT, MIN_ESS, codings
from fdmix.results.fit import draws_of, record_of

# Finished markup, or what a part is and how to make it.
Part = str | tuple[str, Callable[[], str]]
_PICTURE_DRAWS = 800  # enough for a band that is only looked at


def render(fit: Fit, title: str, *, progress: bool = False) -> str:
    """Return the page."""
    parts, body, said = list(_parts(fit)), [], set[str]()
    total = sum(not isinstance(part, str) for part in parts)
    with progress_bar(progress, total, "Report", unit="part") as bar:
        for part in parts:
            body.append(part if isinstance(part, str) else markup.attempt(*part, said))
            bar.update(not isinstance(part, str))
    return markup.page(title, body)


def _parts(fit: Fit) -> Iterator[Part]:
    draws, diagnostics = draws_of(fit), fit.diagnostics()
    sketch = Fit(draws.thinned(_PICTURE_DRAWS), record_of(fit))
    plot, factors = sketch.plot, [findings.Differences(fit, x) for x in findings.factors(draws)]
    yield from map(markup.warning, reasons := doubts(fit, diagnostics))
    yield markup.element("h2", "Findings")
    for factor in factors:
        yield markup.element("h3", f"By {factor.name}")
        yield "The means.", partial(findings.means, sketch, factor.name)
        yield "The contrasts.", factor.shown
    if not factors:
        yield "The means.", partial(findings.means, sketch, None)
    if draws.model.event:
        yield markup.element("h3", "The event")
        yield _figure(plot.survival, "The share still free of the event.")
        yield _figure(fit.plot.hazard_ratios, "A response's ratio is for its latent curve.")
        caption = (
            "Means among those still free of the event. Those above are as if nobody had left."
        )
        yield _figure(partial(plot.mean, survivors=True), caption)
    yield markup.element("h2", "Checks")
    yield "The checks.", lambda: check(draws, record_of(fit), diagnostics)._repr_html_() or ""
    yield _figure(plot.residuals, "Under a right model, residuals are standard normal throughout.")
    yield _figure(plot.predictive_check, "The data among replicates given the subjects' curves.")
    yield markup.element("h2", "Estimates")
    for factor in factors:
        yield markup.element("h3", f"Contrasts of {factor.name}")
        yield "The contrasts.", factor.listed
    yield markup.element("h3", "Parameters")
    yield "The estimates.", partial(_estimates, fit)
    yield markup.element("h2", "Variation between subjects")
    yield _figure(plot.correlation, "Correlation within and between the responses.")
    yield _figure(plot.eigenfunctions, "The main ways in which subjects differ.")
    yield _figure(plot.curves, "The first subjects' curves.")
    if draws.model.levels:
        yield markup.element("h2", "Variation between groups")
        yield _figure(plot.variance_shares, "Each level's share of the latent variance.")
    for name in draws.sources[:-1]:
        caption = f"The main ways in which the groups of {name} differ."
        yield _figure(partial(plot.eigenfunctions, group=name), caption)
        yield _figure(
            partial(plot.curves, group=name), f"The curves of the first groups of {name}."
        )
    sources = [*(level.model for level in draws.model.levels), draws.model]
    for source, model in zip(draws.sources, sources, strict=True):
        for name in (name for name, changes in model.sloped.items() if changes):
            caption = f"The effect of {name} in the population, and for each {source}."
            yield _figure(partial(plot.effect, name, group=source), caption)
    yield markup.element("h2", "Model")
    yield markup.wide(fit._repr_html_())
    yield markup.element("h2", "Diagnostics")
    yield _diagnostics(diagnostics, passed=not reasons)
    slowest = diagnostics.sort_values("ess_bulk").drop_duplicates("group").index[:3]
    yield _figure(partial(fit.plot.trace, slowest), "The slowest chains by group.")


def _figure(draw: Callable[[], Any], caption: str) -> Part:
    return caption, lambda: markup.figure(draw(), caption)


def _estimates(fit: Fit) -> str:
    notes = ["Posterior means, with 95% credible intervals", *codings(draws_of(fit))]
    notes += ["Coefficients that are no ratios act on the latent scale"] * any(
        not (response.family.exact or response.law.ratio)
        for response in draws_of(fit).model.responses
    )
    notes += ["Smooth terms have no row: they show in the curves above"] * any(
        response.formula.smooths for response in draws_of(fit).model.responses
    )
    ratios = any(response.law.ratio for response in draws_of(fit).model.responses)
    notes += ["The column kind names the rows that are ratios, each for a given subject"] * ratios
    table = estimates(fit, exponentiate=ratios)
    return markup.element("p", ". ".join(notes) + ".") + markup.table(table)


def _diagnostics(table: pd.DataFrame, *, passed: bool) -> str:
    worst = table.groupby("group", sort=False).agg(
        {"ess_bulk": "min", "ess_tail": "min", "r_hat": "max"}
    )
    verdict = f"Every R-hat is at most {MAX_R_HAT} and every bulk ESS at least {MIN_ESS}. " * passed
    return markup.element("p", f"{verdict}The worst value in each group:") + markup.table(
        formatted(worst)
    )
