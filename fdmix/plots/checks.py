"""Whether to trust a fit: the chains' traces, the residuals, and replicates of the data."""

from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import betaincinv, ndtri

from fdmix.geometry.domains import is_plane
from fdmix.model import Cells, ResponseModel
from fdmix.plots.canvas import (
    COLORS,
    Timeline,
    is_yes_no,
    label,
    legend,
    mark_levels,
    panels,
    pen,
    percent,
    response_label,
)
from fdmix.plots.estimates import positions
from fdmix.plots.fonts import legible
from fdmix.plots.maps import Map, averaged, is_surface, pooled
from fdmix.plots.observations import bin_edges
from fdmix.results.checks.residuals import Standardised
from fdmix.results.convergence.diagnostics import checked, diagnostics
from fdmix.results.posterior.draws import Draws
from fdmix.results.posterior.intervals import check_prob
from fdmix.results.posterior.locations import stretches
from fdmix.results.subjects.likelihood import posterior_predictive

_SHOWN_TRACES = 6
_REPLICATES = 200
_RANKS, _POINTS = 200, 2500


@legible
def trace(draws: Draws, names: Any, ax: Any) -> np.ndarray:
    """Draw the chains of some rows of the diagnostics; by default each group's slowest."""
    if names is not None:
        known = [item.name for item in checked(draws)]
        names = [known[k] for k in positions(names, known, "parameter")]
    table = diagnostics(draws, tail=False, only=names)
    if names is None:
        table = table.sort_values("ess_bulk", kind="stable")
        names = table.groupby("group").cumcount().nsmallest(_SHOWN_TRACES).index
    table = table.loc[names]
    values = {item.name: item.values for item in checked(draws) if item.name in table.index}
    axes = panels(ax, len(table), size=(3.8, 2.3))
    for panel, (name, row) in zip(axes, table.iterrows(), strict=True):
        lines = {
            f"chain {k}": panel.plot(chain, color=pen(k)["color"], linewidth=0.6, alpha=0.8)[0]
            for k, chain in enumerate(draws.by_chain(values[str(name)]))
        }
        judged = f"\nR-hat {row['r_hat']:.3f}, ESS {row['ess_bulk']:,.0f}"
        label(panel, x="draw", title=f"{fill(str(name), 38)}{judged if row.notna().all() else ''}")
    if len(lines) <= len(COLORS):
        legend(axes[0], lines, ncols=4, fontsize="x-small", handlelength=1, columnspacing=1)
    return axes


@legible
def predictive_check(draws: Draws, prob: float, ax: Any) -> np.ndarray:
    """Draw each response's histogram and mean along t, within those of replicated data."""
    prob, responses, draws = check_prob(prob), draws.model.responses, draws.excerpt()
    tallies = [_Tally(cells, r) for cells, r in zip(draws.observed, responses, strict=True)]
    axes = panels(ax, len(responses), 2, size=(3.8, 2.5))
    _replicate(draws, tallies)
    for (left, right), tally, response in zip(axes, tallies, responses, strict=True):
        name, family = response_label(draws.data, response.name), response.family
        shares, means = tally.statistics()
        entries = _histogram(left, tally.edges, shares, prob)
        mark_levels(left.xaxis, family)
        label(left, x=name, y="share of observations")
        if left is axes[0, 0]:
            legend(left, entries)
        what = f"{'share' if is_yes_no(family) else 'mean'} of {name}"
        if response.once:
            right.set_axis_off()
        elif is_surface(draws.data):
            z = (means[0] - means[1:].mean(axis=0)) / means[1:].std(axis=0).clip(1e-12)
            Map(draws.data).row([right], [tally.t], [z], f"{what}, in sd of the replicates'", 0)
        else:
            _along_t(right, (timeline := Timeline(draws.data)).place(tally.t), means, prob)
            timeline.mark(right)
            label(right, y=what)
            if not is_yes_no(family):
                mark_levels(right.yaxis, family)
    return axes


@legible
def residuals(draws: Draws, seed: Any, ax: Any) -> np.ndarray:
    """Draw each response's residuals against normal quantiles, t, and their latent curve."""
    draws = (seen := Standardised.of_one_draw(draws, seed)).draws
    axes = panels(ax, len(draws.responses), 3, size=(3.3, 2.5))
    for p, (left, middle, right) in enumerate(axes):
        response, noise = draws.model.responses[p], seen.noise[p][:, 0]
        entries = _normal_plot(left, noise)
        label(left, x="normal quantile", y="quantile residual")
        label(left, title=response_label(draws.data, response.name))
        scattered = [right]
        if response.once:
            middle.set_axis_off()
        elif is_surface(draws.data):
            points, means = averaged(draws.observed[p].t, noise)
            Map(draws.data).row([middle], [points], [means], "mean residual", 0)
        else:
            _scatter(middle, draws.observed[p].t, noise, (timeline := Timeline(draws.data)).place)
            timeline.mark(middle)
            scattered.insert(0, middle)
        spread = _scatter(right, seen.predictor[p][:, 0], noise, np.asarray)
        label(right, x="fitted value" + " (latent scale)" * (not response.family.exact))
        if not p:
            legend(left, entries, fontsize="x-small")
            legend(scattered[0], spread, fontsize="x-small", ncols=2, loc="upper center")
        for panel in scattered:
            panel.set_ylim(np.array([-1.05, 1.25]) * max(abs(noise).max(), 3))
    return axes


def _normal_plot(ax: Axes, values: np.ndarray) -> dict[str, Any]:
    """Draw order statistics, all in the tails and some between, within those of a normal sample."""
    n = len(values)
    steps = np.geomspace(1, (n + 1) / 2, _RANKS).astype(int)
    ranks = np.unique([steps, n + 1 - steps])
    lower, middle, upper = (ndtri(betaincinv(ranks, n + 1 - ranks, q)) for q in (0.025, 0.5, 0.975))
    shade = ax.fill_between(middle, lower, upper, color=COLORS[5], alpha=0.5, linewidth=0)
    (dots,) = ax.plot(middle, np.sort(values)[ranks - 1], "k.", markersize=2.5)
    return {"residuals": dots, "95% pointwise, if normal": shade}


def _scatter(ax: Axes, x: np.ndarray, values: np.ndarray, place: Any) -> dict[str, Any]:
    """Draw some of the values and all far ones, under their mean and sd in each stretch of x."""
    shown = (np.random.default_rng(0).random(len(x)) < _POINTS / len(x)) | (abs(values) > 4)
    ax.plot(place(x[shown]), values[shown], ".", color="0.55", markersize=2, alpha=0.6)
    middles, stretch = stretches(x)
    mean, square = (np.bincount(stretch, own) / np.bincount(stretch) for own in (values, values**2))
    sd = np.sqrt((square - mean**2).clip(0))
    for level in (-1, 0, 1):
        ax.axhline(level, color="0.3", linewidth=0.5)
    (centre,) = ax.plot(place(middles), mean, color=COLORS[1])
    limits = ax.plot(place(middles), np.c_[mean - sd, mean + sd], "--", color=COLORS[0])
    return {"mean": centre, "\N{PLUS-MINUS SIGN} sd": limits[0]}


class _Tally:
    """Sums over one response's observations, of the data (row 0) and of each replicate."""

    def __init__(self, cells: Cells, response: ResponseModel) -> None:
        self.cells, self.edges = cells, bin_edges(cells.y, response.family)
        self.t, self._stretch = (pooled if is_plane(cells.t) else stretches)(cells.t)
        self._counts: Any = 0
        self._sums: Any = 0

    def add(self, subjects: slice, replicates: np.ndarray) -> None:
        """Count the replicates (draw, subject, cell) of a chunk of subjects."""
        own = (subjects.start <= self.cells.subject) & (self.cells.subject < subjects.stop)
        cells, stretch = self.cells[own], self._stretch[own]
        rows = np.vstack([cells.y, replicates[:, cells.subject - subjects.start, cells.cell]])
        bins = np.searchsorted(self.edges[1:-1], rows)  # the outer bins take all that lies beyond
        self._counts += np.array([np.bincount(row, None, len(self.edges) - 1) for row in bins])
        self._sums += np.array([np.bincount(stretch, row, len(self.t)) for row in rows], float)

    def statistics(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the shares (row, bin) and the means (row, stretch)."""
        return self._counts / len(self.cells), self._sums / np.bincount(self._stretch)


def _replicate(draws: Draws, tallies: list[_Tally]) -> None:
    """Tally replicates for evenly spaced draws, a chunk of subjects at a time to bound memory."""
    few = draws.thinned(_REPLICATES)
    replicates = posterior_predictive(few)
    for part in few.subject_chunks(few.data):
        values = np.concatenate(replicates[:, :, part].compute(scheduler="synchronous").values)
        for p, tally in enumerate(tallies):
            tally.add(part, values[:, :, p])


def _limits(rows: np.ndarray, prob: float) -> np.ndarray:
    return np.quantile(rows[1:], [(1 - prob) / 2, (1 + prob) / 2], axis=0)


def _histogram(ax: Axes, edges: np.ndarray, shares: np.ndarray, prob: float) -> dict[str, Any]:
    middles, (lower, upper) = (edges[1:] + edges[:-1]) / 2, _limits(shares, prob)
    boxes = ax.bar(middles, upper - lower, 0.8 * np.diff(edges), lower, color=COLORS[5])
    (dots,) = ax.plot(middles, shares[0], "k.", markersize=5)
    ax.set_ylim(0, 1.1 * max(upper.max(), shares[0].max()))
    return {"observed": dots, f"{percent(prob)} of replicates": boxes}


def _along_t(ax: Axes, t: np.ndarray, means: np.ndarray, prob: float) -> None:
    lower, upper = _limits(means, prob)
    ax.vlines(t, lower, upper, color=COLORS[5], linewidth=np.clip(120 / len(t), 1, 5))
    ax.plot(t, means[0], "k.", markersize=np.clip(250 / len(t), 1, 5))
