"""A fit in words: its data, formulas, basis, priors and chains."""

import html
import unicodedata
from collections.abc import Iterator

import numpy as np

from fdmix.bases import FPCA, Tensor
from fdmix.data.outcomes import status_labels
from fdmix.families import Scalar
from fdmix.geometry.domains import Domain, parts
from fdmix.model import Model, ResponseModel
from fdmix.results.convergence.diagnostics import MIN_ESS, codings
from fdmix.results.event.hazards import event_of, outcomes_of
from fdmix.results.posterior.draws import Draws
from fdmix.results.posterior.tables import NOT_TYPESET, printable
from fdmix.results.record import Record

Row = tuple[str, str]


def as_text(draws: Draws, record: Record) -> str:
    """Return the description as aligned lines."""
    rows = list(_rows(draws, record))
    width = max(_width(key) for key, _ in rows)
    lines = (f"  {key}{' ' * (width - _width(key))}  {value}" for key, value in rows)
    return "\n".join(["fdmix.Fit", *map(printable, lines)])


def _width(text: str) -> int:
    """Return the columns that text takes in a terminal."""
    spaced = (letter for letter in printable(text) if not unicodedata.combining(letter))
    return sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in spaced)


def as_html(draws: Draws, record: Record) -> str:
    """Return the description as a table, in which the user's names are text and never markup."""
    style = 'style="text-align: left; white-space: pre-wrap"'
    cells = (
        f"<tr><th {style}>{html.escape(key)}</th><td {style}>{html.escape(value)}</td></tr>"
        for key, value in _rows(draws, record)
    )
    return f'<table class="{NOT_TYPESET}"><caption>fdmix.Fit</caption>{"".join(cells)}</table>'


def _rows(draws: Draws, record: Record) -> Iterator[Row]:
    model, counts = draws.model, draws.counts.sum(axis=0)
    yield "Data", f"{draws.data.sizes['subject']:,} subjects; {_range(model, model.axis.domain)}"
    for response, count in zip(model.responses, counts, strict=True):
        family = Scalar(response.family) if response.once else response.family
        yield response.name, f"{family!r}; {count:,} observations"
        yield "  mean", response.formula.formula
        for side in response.sides:
            yield f"  {side.part}", side.formula.formula
        if not response.once:
            yield "  basis", _basis(model, response)
            if model.settings.domain == "own":
                yield "  range", _range(model, response.functions.domain)
    if event := model.event:
        counts = np.bincount(outcomes_of(draws).cause + 1, minlength=len(event.causes) + 1)
        causes = zip(("censored", *event.causes), counts, strict=True)
        (end,) = model.axis.words([event.ticks.stop])
        yield "Event", f"{', '.join(f'{name}: {count:,}' for name, count in causes)}; up to {end}"
        yield "  status", _status(draws)
        yield (
            "  hazard",
            f"{event.formula.formula}, and the current {', '.join(x.name for x in model.features)}",
        )
    for line in codings(draws):
        heading, _, text = line.partition(": ")
        yield heading, text
    if model.sloped:
        yield "Slopes", f"each subject's, on {', '.join(model.sloped)}"
    for level, members in zip(model.levels, draws.members, strict=True):
        sizes = np.bincount(members.group)
        each = " to ".join(f"{size:,}" for size in np.unique([sizes.min(), sizes.max()]))
        yield (
            "Groups",
            f"{'/'.join(level.grouping.columns)}: {len(sizes):,}, with {each} subjects each",
        )
        if level.model.sloped:
            yield "  slopes", ", ".join(level.model.sloped)
        if level.first_column:
            bases = dict.fromkeys(
                _functions(item) for item in level.model.responses if not item.once
            )
            yield "  basis", ", ".join(bases)
    settings = model.settings
    structure = [settings.covariance, "joint" if settings.joint else "each response on its own"]
    yield "Covariance", "; ".join(structure + ["subject intercepts"] * settings.subject_intercept)
    yield "Priors", f"{settings.priors!r}{' on standardised data' * settings.standardize}"
    sampling, (chains, length) = record.sampling, draws.shape
    yield (
        "Draws",
        f"{chains} x {length:,}; tune={sampling.tune}, thin={sampling.thin}, seed={sampling.seed}",
    )
    if sampling.ess is not None:
        rough = f", a first look; fit.extend(ess={MIN_ESS}) before you publish"
        yield "  aim", f"an ESS of {sampling.ess:,}{rough * (sampling.ess < MIN_ESS)}"
    if "alpha" not in draws.posterior:
        yield "  alpha", "not kept; drawn again when needed"
    if not record.complete:
        more = f"ess={sampling.ess}" if sampling.ess else f"draws={sampling.draws - length}"
        yield "Incomplete", f"interrupted; fit.extend({more}) finishes it"


def _status(draws: Draws) -> str:
    """Say which values were read as an event, and which as none."""
    spec = event_of(draws).spec
    status, happened = status_labels(draws.data, spec), outcomes_of(draws).cause >= 0
    events, others = (" or ".join(sorted(set(status[x].dropna()))) for x in (happened, ~happened))
    text = f"{happened.sum():,} events, where {spec.status} is {events}"
    return text + f"; censored where it is {others}" * bool(others)


def _range(model: Model, domain: Domain) -> str:
    each = zip(model.axis.sides, parts(domain), strict=True)
    return ", ".join("{} from {} to {}".format(side.label, *side.words(x)) for side, x in each)


def _basis(model: Model, response: ResponseModel) -> str:
    chosen = model.settings.basis_of(response.name) is None
    return f"{_functions(response)}{', chosen from the data' * chosen}"


def _functions(response: ResponseModel) -> str:
    basis, size = response.functions.basis, response.functions.size
    if isinstance(basis, Tensor):
        return f"{basis!r}; {size} function(s) of both axes"
    return f"{basis!r}; {size} component(s)" if isinstance(basis, FPCA) else repr(basis)
