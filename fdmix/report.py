"""A fit as one HTML page that needs no other file."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from html import escape
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from fdmix._version import __version__
from fdmix.errors import FdmixWarning
from fdmix.results import Fit
from fdmix.results.diagnostics import MAX_R_HAT, MIN_ESS
from fdmix.results.display import NOT_TYPESET

_DPI = 144
_CSS_DPI = 80
_FORMATS = {"ess_bulk": "{:.0f}", "ess_tail": "{:.0f}", "r_hat": "{:.3f}"}
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white;
       max-width: 64rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccc }
section { overflow-x: auto }
table { border-collapse: collapse; font-size: 0.9rem; font-variant-numeric: tabular-nums }
th, td { padding: 0.2rem 0.7rem; border-bottom: 1px solid #eee; overflow-wrap: normal }
td, thead th { text-align: right }
tbody th, thead th:first-child { text-align: left; vertical-align: top }
tbody th { font-weight: 500 }
caption { display: none }
figure { margin: 2rem 0; break-inside: avoid }
figcaption, footer { color: #555; font-size: 0.9rem }
footer { margin-top: 2rem }
img { max-width: 100% }
.warning { border-left: 4px solid #D55E00; background: #fdf3ec; padding: 0.5rem 1rem }
"""


def render(fit: Fit, title: str) -> str:
    """Return the page: the model, its diagnostics, tables and plots."""
    sections = "".join(
        f"<section><h2>{heading}</h2>\n{''.join(parts)}</section>\n"
        for heading, parts in _sections(fit)
    )
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>\n"
        f'<body class="{NOT_TYPESET}"><h1>{escape(title)}</h1>\n{sections}'
        f"<footer>Made by fdmix {__version__}.</footer></body></html>\n"
    )


def formatted(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table of numbers as text, with the digits that each column deserves."""
    columns = {name: table[name].map(_FORMATS.get(str(name), "{:.4g}").format) for name in table}
    return pd.DataFrame(columns).rename_axis(index=None)


def doubts(fit: Fit, diagnostics: pd.DataFrame) -> list[str]:
    """Return the reasons not to trust a fit, if there are any."""
    reasons = [] if fit.complete else ["Sampling was interrupted, so the fit is incomplete."]
    passed = (diagnostics["r_hat"] <= MAX_R_HAT) & (diagnostics["ess_bulk"] >= MIN_ESS)
    if not passed.all():
        reasons.append(
            f"The results are not yet reliable: {(~passed).sum()} of {len(passed)} quantities do "
            f"not have R-hat at most {MAX_R_HAT} and bulk ESS at least {MIN_ESS}. Run longer."
        )
    return reasons


def _sections(fit: Fit) -> Iterator[tuple[str, list[str]]]:
    plot, figure = fit.plot, partial(_figure, said=set())
    yield "Model", [fit._repr_html_(), figure(plot.data, "The observations.")]
    yield "Diagnostics", [*_diagnostics(fit), figure(plot.trace, "The slowest chains by group.")]
    estimates = [
        "<p>Posterior means, with 95% credible intervals.</p>",
        _table(formatted(fit.summary())),
        figure(plot.coefficients, "Coefficients of the latent mean."),
        figure(plot.mean, "Mean curves, averaged over the subjects' covariates."),
    ]
    yield "Estimates", estimates
    variation = [
        figure(plot.correlation, "Correlation within and between the responses."),
        figure(plot.eigenfunctions, "The main ways in which subjects differ."),
        figure(plot.scree, "The components' shares of the variance."),
        figure(plot.curves, "The first subjects' curves."),
    ]
    yield "Variation between subjects", variation
    if levels := fit._draws.model.levels:
        parts = [figure(plot.variance_shares, "Each level's share of the latent variance.")]
        for name in (level.name for level in levels):
            own: dict[Callable[..., Any], str] = {
                plot.eigenfunctions: f"The main ways in which the groups of {name} differ.",
                plot.curves: f"The curves of the first groups of {name}.",
            }
            parts += [figure(partial(draw, group=name), caption) for draw, caption in own.items()]
        yield "Variation between groups", parts
    checks = [
        figure(plot.predictive_check, "The data among replicates given the subjects' curves."),
        _table(fit.dic().map("{:,.1f}".format).to_frame("deviance").T),
    ]
    yield "Fit to the data", checks


def _diagnostics(fit: Fit) -> list[str]:
    table = fit.diagnostics()
    worst = table.groupby("group", sort=False).agg(
        {"ess_bulk": "min", "ess_tail": "min", "r_hat": "max"}
    )
    passed = f"<p>Every R-hat is at most {MAX_R_HAT} and every bulk ESS at least {MIN_ESS}.</p>"
    verdict = [_warning(reason) for reason in doubts(fit, table)] or [passed]
    return [*verdict, "<p>The worst value in each group:</p>", _table(formatted(worst))]


def _table(table: pd.DataFrame) -> str:
    return table.to_html(border=0, escape=True)


def _warning(text: str) -> str:
    return f'<p class="warning">{escape(text)}</p>'


def _figure(draw: Callable[[], Any], caption: str, said: set[str] | None = None) -> str:
    """Return a plot as an embedded image, followed by its warnings that are not in `said`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FdmixWarning)
        try:
            figure = np.ravel(draw())[0].figure
        except ValueError as error:  # such as a result over a size limit; the rest still serves
            return _warning(f"{caption} Not drawn: {error}")
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=_DPI)
    plt.close(figure)
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    said = set() if said is None else said
    messages = [str(item.message) for item in caught if item.category is FdmixWarning]
    notes = [_warning(message) for message in dict.fromkeys(messages) if message not in said]
    said.update(messages)
    return (
        f'<figure><img alt="{escape(caption)}" width="{figure.get_figwidth() * _CSS_DPI:.0f}" '
        f'src="{source}"><figcaption>{escape(caption)}</figcaption></figure>{"".join(notes)}'
    )
