"""The plots of a fit, as `fit.plot` offers them."""

from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from fdmix.errors import collect_warnings
from fdmix.plots import answers, checks, components, correlation, estimates, event, observations
from fdmix.plots import subjects as individuals
from fdmix.plots.canvas import percent
from fdmix.results import Fit, interval
from fdmix.results.event.hazards import reported_ratios
from fdmix.results.fit import draws_of
from fdmix.results.population.contrasts import KINDS
from fdmix.results.population.whom import subgroups_of
from fdmix.results.posterior.locations import default_locations


class FitPlots:
    """The plots of a fit. Each returns its matplotlib axes, and draws into `ax` if that is given.

    `ax` holds as many axes as the plot returns. `prob` and `simultaneous` describe the intervals,
    as in `fdmix.interval`. `group` chooses a level, as for the fit's method of the same name.
    On a surface the plots are maps, with a row of axes for each response if it has several.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit = fit

    def __repr__(self) -> str:
        names = [name for name in vars(FitPlots) if not name.startswith("_")]
        return "The plots of a fit: " + ", ".join(f"fit.plot.{name}()" for name in names)

    def __call__(self, *arguments: Any, **options: Any) -> NoReturn:
        """Refuse, and list the plots: a fit has no single one."""
        raise TypeError(f"Name the plot that you want. {self!r}.")

    def data(self, *, ax: Any = None) -> np.ndarray:
        """Plot the observations, as `fdmix.plots.data` does: axes (response)."""
        return observations.data(self._fit.data, ax=ax)

    def eigenfunctions(
        self,
        n_components: int | None = None,
        *,
        group: str | None = None,
        prob: float = 0.95,
        simultaneous: bool = False,
        ax: Any = None,
    ) -> np.ndarray:
        """Plot the leading eigenfunctions, by default up to three, with bands: axes (response)."""
        if n_components is None:
            count = self._components(group).sizes["component"]
            n_components = min(count, components.SHOWN_COMPONENTS)
        pcs = self._fit.eigenfunctions(n_components, group=group)
        return components.eigenfunctions(
            pcs, n_components, prob=prob, simultaneous=simultaneous, ax=ax
        )

    def scree(self, *, group: str | None = None, prob: float = 0.95, ax: Any = None) -> Axes:
        """Plot the components' shares of the variance, up to 99% in all: one Axes."""
        return components.scree(self._components(group), prob=prob, ax=ax)

    def mean(
        self,
        *,
        covariates: Mapping[str, Any] | None = None,
        scale: str = "response",
        by: Any = None,
        derivative: int = 0,
        survivors: bool = False,
        prob: float = 0.95,
        simultaneous: bool = False,
        ax: Any = None,
    ) -> np.ndarray:
        """Plot `Fit.mean`, which explains the arguments that it shares: axes (response).

        With `by`, each subgroup has a curve. Dots show its observed means, unless covariates are
        set or the scale is not that of the data.
        """
        draws = draws_of(self._fit)
        means = self._fit.mean(
            None, covariates, scale, by=by, derivative=derivative, survivors=survivors
        )
        plain = not (covariates or derivative or scale == "latent" or isinstance(by, Mapping))
        subgroups = subgroups_of(draws, by) if plain and (by or survivors) else []
        band = components.band_name(prob, simultaneous)
        return answers.mean(draws, interval(means, prob, simultaneous), band, subgroups, ax)

    def contrast(
        self,
        name: str | Mapping[str, Any],
        kind: str = "difference",
        reference: Any = None,
        by: Any = None,
        covariates: Mapping[str, Any] | None = None,
        t: Any = None,
        scale: str = "response",
        *,
        derivative: int = 0,
        prob: float = 0.95,
        simultaneous: bool = True,
        ax: Any = None,
    ) -> np.ndarray:
        """Plot `Fit.contrast`, which explains the arguments that it shares: axes (response).

        A bar at the foot marks where the band excludes no effect. The band is simultaneous by
        default, so these are the locations that `fdmix.curve_test` finds.
        """
        arguments = kind, reference, by, covariates, t, scale
        draws = self._fit.contrast(name, *arguments, derivative=derivative).sortby("t")
        summary, band = (
            interval(draws, prob, simultaneous),
            components.band_name(prob, simultaneous),
        )
        return answers.contrast(draws_of(self._fit), summary, band, KINDS[kind], ax)

    def forecast(
        self, new: xr.Dataset, subjects: Any = None, *, prob: float = 0.95, ax: Any = None
    ) -> np.ndarray:
        """Plot `Fit.predict` for new subjects, over their observations: axes (response, subject).

        `subjects` is one label of `new` or several; by default, the first four. Dotted lines hold
        `prob` of the values to come. With an event, a last row has the risk.
        """
        return individuals.forecast(draws_of(self._fit), new, subjects, prob, ax)

    def survival(
        self,
        *,
        covariates: Mapping[str, Any] | None = None,
        by: Any = None,
        prob: float = 0.95,
        ax: Any = None,
    ) -> Axes:
        """Plot `Fit.survival`: one Axes.

        Unless covariates are set, it also shows the Kaplan-Meier estimate and the numbers at risk.
        """
        draws, summary = (
            draws_of(self._fit),
            interval(self._fit.survival(None, covariates, by), prob),
        )
        plain = not (covariates or isinstance(by, Mapping))
        subgroups = subgroups_of(draws, by) if plain else []
        return event.survival(draws, summary, components.band_name(prob, False), subgroups, ax)

    def hazard_ratios(self, *, prob: float = 0.95, ax: Any = None) -> np.ndarray:
        """Plot `Fit.hazard_ratios` as a forest, without the baseline's terms: axes (cause)."""
        summary = reported_ratios(draws_of(self._fit), prob)
        return event.hazard_ratios(summary, f"{percent(prob)} interval", ax)

    def residuals(self, *, seed: int | None = None, ax: Any = None) -> np.ndarray:
        """Plot `Fit.residuals` against normal quantiles, t and the fit: axes (response, 3)."""
        return checks.residuals(draws_of(self._fit), seed, ax)

    def coefficients(self, terms: Any = None, *, prob: float = 0.95, ax: Any = None) -> np.ndarray:
        """Plot the coefficients as a forest: axes (response).

        `terms` names columns of `Fit.coefficients`. By default they are all but the columns of
        `s(...)` and the intercept, which would dwarf the others and shows only if it is alone.
        """
        return estimates.coefficients(self._fit, terms, prob, ax)

    def curves(
        self, subjects: Any = None, *, group: str | None = None, prob: float = 0.95, ax: Any = None
    ) -> np.ndarray:
        """Plot subjects' expected curves over their observations: axes (response, subject).

        `subjects` is one label or several; by default, the first four. With `group` the labels
        are those of its groups, and each curve lies over the observations of all its subjects.
        """
        draws, data = self._fit.curves(group=group), self._fit.data
        level = None if group is None else draws_of(self._fit).level(group)
        owner = None if level is None else level.grouping.members(data).group
        return individuals.curves(data, draws, owner, subjects, prob, ax)

    def variance_shares(self, *, prob: float = 0.95, ax: Any = None) -> np.ndarray:
        """Plot each source's share of the latent variance along t: axes (response)."""
        shares = self._fit.variance_shares(default_locations(draws_of(self._fit)))
        return estimates.shares(
            self._fit.data, interval(shares, prob), components.band_name(prob, False), ax
        )

    def effect(
        self,
        name: str,
        *,
        group: str | None = None,
        prob: float = 0.95,
        simultaneous: bool = False,
        ax: Any = None,
    ) -> np.ndarray:
        """Plot `Fit.effect`, a covariate's effect on the latent mean along t: axes (response).

        With `group`, each group's own effect is a thin line, for at most 40 of them.
        """
        summary = interval(self._fit.effect(name), prob, simultaneous)
        band = components.band_name(prob, simultaneous)
        if group is None:
            return estimates.effect(self._fit.data, summary, band, ax)
        each = self._fit.effect(name, group=group).mean(["chain", "draw"])
        return estimates.group_effects(self._fit.data, each, summary, band, ax)

    def correlation(
        self, *, group: str | None = None, intercept: bool = True, ax: Any = None
    ) -> np.ndarray:
        """Plot the latent correlation, and the probability that it is positive: two axes.

        Each has a block for each pair of responses. The probability is grey where the model fixes
        the correlation at 0. `intercept=False` leaves out the subject intercepts.
        """
        return correlation.correlation(self._fit, group, intercept, ax)

    def trace(self, parameters: Any = None, *, ax: Any = None) -> np.ndarray:
        """Plot the chains' draws in order: axes (parameter).

        `parameters` names rows of `Fit.diagnostics`. By default they are six, taken from each
        group in turn, the lowest effective sample size first.
        """
        return checks.trace(draws_of(self._fit), parameters, ax)

    def predictive_check(self, *, prob: float = 0.95, ax: Any = None) -> np.ndarray:
        """Plot the data among replicates given the subjects' curves: axes (response, 2).

        On the left is the histogram, whose outer bins take all values beyond them, and on the
        right the mean along t.
        """
        return checks.predictive_check(draws_of(self._fit), prob, ax)

    def _components(self, group: str | None) -> xr.Dataset:
        """Return all components, without the warning about shapes that are not being drawn."""
        with collect_warnings():
            return self._fit.eigenfunctions(group=group)
