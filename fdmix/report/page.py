"""The report: the study, what was found, whether to believe it, and then the technical details."""

import re
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import pandas as pd

from fdmix.chains import progress_bar
from fdmix.data.dataset import response_title
from fdmix.report import findings, markup, words
from fdmix.report.effects import Effects
from fdmix.report.hazards import hazard_tables
from fdmix.report.methods import methods
from fdmix.report.study import study
from fdmix.report.tables import doubts, estimates, formatted
from fdmix.results import Fit
from fdmix.results.checks.findings import check
from fdmix.results.convergence.diagnostics import MAX_R_HAT, MIN_ESS, codings
from fdmix.results.fit import draws_of, record_of
from fdmix.results.posterior.draws import Draws
from fdmix.results.posterior.tables import Findings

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
    draws, record, diagnostics = draws_of(fit), record_of(fit), fit.diagnostics()
    sketch, factors = Fit(draws.thinned(_PICTURE_DRAWS), record), findings.factors(draws)
    arm = next(iter(findings.arms(draws, factors)), None)
    checked = cache(partial(check, draws, record, diagnostics))
    yield from map(markup.warning, reasons := doubts(fit, diagnostics))
    yield markup.element("h2", "The study")
    yield "The study.", partial(study, draws, arm)
    yield markup.element("h2", "Findings")
    yield "The checks.", lambda: _caution(checked())
    yield from _answers(fit, sketch, factors, arm)
    yield markup.element("h2", "Checks")
    yield "The checks.", lambda: _verdicts(draws, checked())
    yield _figure(
        sketch.plot.predictive_check,
        "The data (dots) beside data simulated from the model (bars). If the model fits, about "
        "19 in 20 dots lie within their bars.",
    )
    yield markup.element("h2", "Methods")
    yield "The methods.", partial(methods, draws, record, diagnostics)
    yield markup.element("h2", "For the statistician")
    yield markup.wide(fit._repr_html_())
    yield "The estimates.", partial(_estimates, fit)
    yield "The advice.", lambda: _advice(checked())
    yield _figure(sketch.plot.residuals, "Under a right model, the residuals are standard normal.")
    yield from _variation(sketch)
    yield _diagnostics(diagnostics, passed=not reasons)
    if reasons:
        slowest = diagnostics.sort_values("ess_bulk").drop_duplicates("group").index[:3]
        yield _figure(partial(fit.plot.trace, slowest), "The chains that mix most slowly.")


def _answers(fit: Fit, sketch: Fit, factors: list[str], arm: str | None) -> Iterator[Part]:
    draws = draws_of(fit)
    effects = [Effects(draws, p) for p in range(len(draws.responses))]
    in_means = [x for x in factors if any(x in own.model.formula.variables for own in effects)]
    if draws.model.event:
        yield markup.element("h3", "The event")
        yield "Survival.", partial(findings.survival, sketch, arm)
        yield "The hazard ratios.", partial(hazard_tables, draws)
    if any(own.model.formula.variables for own in effects):
        yield markup.element("h3", "The responses")
    yield from (("The effects.", own.table) for own in effects)
    for name in in_means:
        yield markup.element("h3", f"By {words.column(draws, name)}")
        yield "The differences.", partial(findings.differences, fit, name, effects)
        if name == in_means[0] or any(own.varies(name) for own in effects):
            yield "The means.", partial(findings.means, sketch, name)
    if not in_means:
        yield "The means.", partial(findings.means, sketch, None)
    if draws.model.event:
        few = Fit(draws.thinned(_PICTURE_DRAWS // 4), record_of(fit))  # each takes an integral
        yield "The means.", partial(findings.means, few, None, survivors=True)
    for source, model in zip(draws.sources, draws.model.of_sources, strict=True):
        for name in (name for name, changes in model.sloped.items() if changes):
            yield "The slopes.", partial(findings.own_effects, sketch, name, source)


def _variation(sketch: Fit) -> Iterator[Part]:
    draws, plot = draws_of(sketch), sketch.plot
    yield markup.element("h3", "How subjects differ")
    if len(draws.responses) > 1:
        yield _figure(plot.correlation, "Correlation within and between the responses.")
    yield _figure(plot.eigenfunctions, "The principal components of the subjects' differences.")
    if draws.model.levels:
        yield _figure(plot.variance_shares, "Each level's share of the latent variance.")
    for name in draws.sources[:-1]:
        caption = f"The first groups of {name}: their data, and what to expect of another subject."
        yield _figure(partial(plot.curves, group=name), caption)


def _figure(draw: Callable[[], Any], caption: str) -> Part:
    return caption, lambda: markup.figure(draw(), caption)


def _caution(found: Findings) -> str:
    text = "The model fails some of its checks. Read the section Checks before you rely on it."
    return markup.warning(text) if (found["check"] != "convergence").any() else ""


def _verdicts(draws: Draws, found: Findings) -> str:
    if found.empty:
        return markup.element(
            "p",
            "The model was tested for the common faults, such as means that part from the data, "
            "ignored groups, outliers and selective dropout. None was found, though a small "
            "study can hide some.",
        )
    titles = {repr(name): response_title(draws.data, name) for name in draws.model.names}
    titles |= {repr(name): words.column(draws, name) for name in draws.model.covariates}
    names = re.compile("|".join(map(re.escape, titles)))
    texts = (names.sub(lambda match: titles[match[0]], text) for text in found["finding"])
    items = "".join(markup.element("li", text) for text in texts)
    lead = "These faults were found. The last section has the evidence, and how to mend each."
    return markup.element("p", lead) + f"<ol>{items}</ol>"


def _advice(found: Findings) -> str:
    return "" if found.empty else markup.element("h3", "Faults") + (found._repr_html_() or "")


def _estimates(fit: Fit) -> str:
    responses = draws_of(fit).model.responses
    notes = ["Posterior means, with 95% credible intervals", *codings(draws_of(fit))]
    if not all(response.family.exact for response in responses):
        notes += ["Coefficients act on the scale of each response's link"]
    if draws_of(fit).model.event:
        notes += ["A hazard's coefficients are on the probit scale"]
    if any(response.formula.smooths for response in responses):
        notes += ["Smooth terms have no row: they show in the curves above"]
    return markup.table(estimates(fit), "The model's parameters", ". ".join(notes) + ".")


def _diagnostics(table: pd.DataFrame, *, passed: bool) -> str:
    worst = table.groupby("group", sort=False).agg(
        {"ess_bulk": "min", "ess_tail": "min", "r_hat": "max"}
    )
    verdict = f" Every R-hat is at most {MAX_R_HAT} and every bulk ESS at least {MIN_ESS}." * passed
    note = f"Each row has the worst values of its kind of parameter.{verdict}"
    return markup.table(formatted(worst), "Convergence", note)
