"""The result of `fdmix.fit`."""

from collections.abc import Mapping
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import pandas as pd
import xarray as xr

from fdmix.results import display, tree
from fdmix.results.checks import findings, outliers, residuals
from fdmix.results.convergence import diagnostics
from fdmix.results.event import hazards, risk, survival
from fdmix.results.placing import Placing
from fdmix.results.population import contrasts, effects, eigen, levels, means
from fdmix.results.posterior.draws import Draws
from fdmix.results.posterior.labels import coefficients
from fdmix.results.record import Record, extend
from fdmix.results.subjects import curves, likelihood
from fdmix.results.subjects.prediction import predict

if TYPE_CHECKING:
    from fdmix.plots import FitPlots


class Fit:
    """A fitted model, from `fdmix.fit` or `fdmix.open_fit`. All results are in the user's units.

    Wherever a method takes `t`, it is one location or several within the fitted range, of the
    same kind as in the data. By default it is the data's grid; for ragged data with more than 50
    distinct locations, 50 equally spaced ones. On a surface it is a DataFrame or a dict of both
    columns. Outside a response's own range, its results are NaN.
    `fdmix.interval` summarises any draws.
    """

    def __init__(self, draws: Draws, record: Record) -> None:
        self._draws = draws
        self._record = record

    def __repr__(self) -> str:
        return display.as_text(self._draws, self._record)

    def _repr_html_(self) -> str:
        return display.as_html(self._draws, self._record)

    @property
    def posterior(self) -> xr.Dataset:
        """The draws, each with the leading dimensions (chain, draw).

        `beta(coefficient)`, `noise_variance(response)` and `sigma(basis, basis2)`; if kept,
        `alpha(subject, basis)`; and where the model has them, `cutpoints(cutpoint)`,
        `family_parameters(family_parameter)`, `smooth_sd(smooth)` and `prior_df(block)`. A level
        of groups such as "person" adds `sigma_person`, `gamma_person(person, basis_person)` and
        `prior_df_person`.
        """
        return self._draws.posterior.copy()

    @property
    def sample_stats(self) -> xr.Dataset:
        """The sampler's own statistics (chain, draw), such as the sweeps behind each draw."""
        return self._record.statistics.copy()

    @property
    def data(self) -> xr.Dataset:
        """The fitted data, with the covariates that the model uses."""
        return self._draws.data.copy()

    @property
    def complete(self) -> bool:
        """False if sampling was interrupted before it had all the draws asked for."""
        return self._record.complete

    @property
    def plot(self) -> "FitPlots":
        """The plots, as in `fit.plot.coefficients()`."""
        from fdmix.plots import FitPlots

        return FitPlots(self)

    def summary(self, *, prob: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
        """Return a table of the coefficients and of the families' parameters.

        Its columns are `estimate` (the posterior mean), `sd`, `lower`, `upper`, `ess_bulk`,
        `ess_tail` and `r_hat`. A penalised term takes one row, its size: the root mean square of
        its contribution to the latent mean. `mean` and `effect` give its shape. With groups, the
        `variance_shares` have rows too. Notes below the printed table name each factor's reference
        level and each binary response's event.

        `exponentiate=True` gives odds, rate and hazard ratios where the link has them, and a last
        column `kind` says what each row is. A ratio's estimate is the exponential of the mean.
        """
        return diagnostics.summary(self._draws, prob, exponentiate)

    def diagnostics(self) -> pd.DataFrame:
        """Return `group`, `ess_bulk`, `ess_tail` and `r_hat` of everything that `fit` checks.

        The rows are the coefficients, the families' parameters, and the covariance at five
        locations per response. With groups, each level has its own covariance rows.
        """
        return diagnostics.diagnostics(self._draws)

    def coefficients(self, part: str = "mean") -> xr.DataArray:
        """Return beta (chain, draw, response, term), NaN where a response lacks the term.

        The coordinate `penalised(term)` marks the columns of `s(...)` terms, which have no
        meaning one by one. `part="noise"` gives those for the log of the family's scale, and
        `part="zeros"` those for the log odds of an extra zero.
        """
        return coefficients(self._draws, part)

    def noise(self, t: Any = None, covariates: Mapping[str, Any] | None = None) -> xr.DataArray:
        """Return each family's scale: (chain, draw, response, t).

        The coordinate `kind(response)` says which it is: the noise's sd, Student's scale, or the
        size, shape or precision. It is NaN for a family without one. As for `mean`, it is averaged
        over the fitted subjects' values of the covariates that are not held fixed.
        """
        return means.noise(self._draws, t, covariates)

    def mean(
        self,
        t: Any = None,
        covariates: Mapping[str, Any] | None = None,
        scale: str = "response",
        *,
        by: Any = None,
        derivative: int = 0,
        survivors: bool = False,
    ) -> xr.DataArray:
        """Return the marginal mean E[Y(t)], the paper's omega: (chain, draw, response, t).

        It integrates over the curves of the subjects and of every level of groups. Above 256 MiB
        it is Dask-backed.

        Parameters
        ----------
        t : array-like, optional
        covariates : dict, optional
            Covariates to hold fixed, each at one value or at one per location. The mean is
            averaged over the fitted subjects' values of the others.
        scale : {"response", "latent"}
            "latent" gives E[W(t)].
        by : str, list or dict, optional
            A covariate such as "arm" gives the mean over the subjects of each of its levels, along
            a dimension of that name after `draw`; a list, over those of each combination. A dict
            such as {"age": [50, 60]} gives everyone each value in turn.
        derivative : {0, 1}
            1 gives the slope per unit of t, or per day for dates and durations.
        survivors : bool
            With an event, the mean among those still free of it. By default it is the mean had
            nobody left.
        """
        return means.mean(self._draws, t, covariates, scale, by, derivative, survivors)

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
    ) -> xr.DataArray:
        """Compare a covariate's levels: (chain, draw, response, contrast, t).

        A contrast such as "drug vs placebo" compares the population's `mean` had everyone taken
        the drug with that had everyone taken the placebo. Each subject keeps its other
        covariates. A ratio is therefore marginal, and not the conditional one of `summary`.

        Parameters
        ----------
        name : str or dict
            A covariate, or the values to compare: {"age": (50, 60)} compares 60 with 50.
        kind : {"difference", "ratio", "odds_ratio"}
            A ratio is NaN for an ordinal response, and for one with negative values. An odds
            ratio is NaN unless the response is binary or a proportion.
        reference : optional
            By default the formula's reference level, or the first value.
        by, covariates, t, scale, derivative
            As for `mean`. `by` gives the contrast within subgroups.
        """
        arguments = kind, reference, by, covariates, t, scale, derivative
        return contrasts.contrast(self._draws, name, *arguments)

    def probabilities(
        self, t: Any = None, covariates: Mapping[str, Any] | None = None, by: Any = None
    ) -> xr.DataArray:
        """Return the population's probability of each level: (chain, draw, response, level, t).

        It has the binary and ordinal responses, and is NaN at another response's levels. A binary
        response's level 1 is its event. The arguments are those of `mean`.
        """
        return means.probabilities(self._draws, t, covariates, by)

    def effect(self, name: str, t: Any = None, *, group: str | None = None) -> xr.DataArray:
        """Return a covariate's effect on the latent mean: (chain, draw, response, t).

        For a number it is the effect of one unit. For labels, or a column in `C()`, it is the
        difference from the formula's reference level, with a dimension `level` if there are more
        than two. Interactions with other covariates are averaged over the fitted subjects.

        If the covariate has a random slope, `group` names its level, or "subject". The result
        then has each group's effect, the population's plus its own departure from that, along a
        dimension of that name after `draw`.
        """
        return effects.effect(self._draws, name, t, group)

    def covariance(
        self,
        t: Any = None,
        intercept: bool = True,
        *,
        group: str | None = None,
        covariates: Mapping[str, Any] | None = None,
    ) -> xr.DataArray:
        """Return the latent curves' covariance: (chain, draw, response, t, response2, t2).

        It is psi(t)' Sigma psi(t2), without the noise, and Dask-backed above 256 MiB.
        `intercept=False` leaves out the subject intercepts. With groups it is the sum over all
        levels, unless `group` names one, or "subject". A scalar's variance includes its noise.
        With slopes it is at the values in `covariates`, and averaged over the other covariates.
        """
        return curves.surface(
            self._draws, t, group, covariates, intercept=intercept, normalise=False
        )

    def correlation(
        self,
        t: Any = None,
        intercept: bool = True,
        *,
        group: str | None = None,
        covariates: Mapping[str, Any] | None = None,
    ) -> xr.DataArray:
        """Return `covariance` as correlations."""
        return curves.surface(
            self._draws, t, group, covariates, intercept=intercept, normalise=True
        )

    def variance_shares(
        self, t: Any = None, *, covariates: Mapping[str, Any] | None = None
    ) -> xr.DataArray:
        """Return how the latent variance splits: (chain, draw, response, source).

        The sources are the levels of groups, "subject" and "noise", and their shares sum to 1.
        The variances are averaged over the domain; given `t`, a last dimension holds the shares
        at each location. `covariates` is as for `covariance`.
        """
        return levels.variance_shares(self._draws, t, covariates)

    def curves(
        self,
        t: Any = None,
        scale: str = "response",
        *,
        group: str | None = None,
        derivative: int = 0,
    ) -> xr.DataArray:
        """Return each subject's expected response: (chain, draw, subject, response, t).

        The result is Dask-backed. `scale="latent"` gives the latent curves, without noise, and
        `derivative=1` the slopes, as for `mean`.

        With `group`, such as "person", the result has a curve for each group of that level: the
        one to expect of a new subject of that group. It is the mean, averaged over the group's
        covariates, plus the random curves of the group and of any that it is nested in.
        """
        if group is not None and (level := self._draws.level(group)) is not None:
            return levels.group_curves(self._draws, level, t, scale, derivative)
        return curves.curves(self._draws, t, scale, derivative)

    def eigenfunctions(
        self, n_components: int | None = None, t: Any = None, *, group: str | None = None
    ) -> xr.Dataset:
        """Decompose each draw's covariance, with order and sign aligned across the draws.

        As in `fdmix.fpca`, the eigenfunctions are orthonormal under quadrature on the responses
        divided by `scale`. A warning names components that are too close to tell apart.

        Parameters
        ----------
        n_components : int, optional
            By default, as many as explain 99% of the variance.
        t : array-like, optional
            Where to evaluate the eigenfunctions. If 15 or more locations span the fitted range,
            they also serve for the quadrature.
        group : str, optional
            A level of groups, whose groups then have the scores, or "subject". By default the
            sum over all levels is decomposed.

        Returns
        -------
        Dataset
            `eigenfunctions(chain, draw, component, response, t)`, `eigenvalues` and `explained`
            (chain, draw, component), and the Dask-backed `scores(chain, draw, subject, component)`.
        """
        return eigen.eigenfunctions(self._draws, n_components, t, group)

    def predict(
        self, new: xr.Dataset | None = None, t: Any = None, prob: float = 0.95
    ) -> xr.Dataset:
        """Predict every cell of the fitted subjects, or of new ones, without refitting.

        Parameters
        ----------
        new : Dataset, optional
            Its subjects count as new, whatever their labels, and each is conditioned on what it
            has observed, which may be nothing. If a new subject belongs to a group that was in the
            fitted data, the prediction uses that group's estimated curve. The curve of any other
            group is estimated from its subjects in `new`. With an event, the subjects are taken
            to be free of it up to their last visit.
        t : array-like, optional
            By default, the cells of `y`, missing ones included.
        prob : float
            The probability inside each interval.

        Returns
        -------
        Dataset (subject, response, t or obs)
            `estimate`, `lower` and `upper` for the expected value; `obs_lower` and `obs_upper`
            for a new observation; and for ordinal responses `probability`, along `level`.
        """
        return predict(self._draws, new, t, prob)

    def associations(self) -> xr.DataArray:
        """Return the hazards' probit coefficients: (chain, draw, cause, term).

        The terms are the covariates of the event's `mean`, and the latent curves' current values
        or whatever else `follows` names. `hazard_ratios` is easier to read.
        """
        return hazards.associations(self._draws)

    def hazard_ratios(self) -> xr.DataArray:
        """Return the hazard ratio for one more unit of each term: (chain, draw, cause, term).

        Like Cox's estimate, it compares subjects who are at risk at the same time. A covariate's
        ratio is adjusted for the responses, so it leaves out any effect that acts through them.

        For a term that varies by far less than one unit, the ratio is for a smaller step, which
        the coordinate `per` gives. The coordinate `is_ratio` is False for the intercept and the
        baseline's columns, whose values are not hazard ratios.
        """
        return hazards.hazard_ratios(self._draws)

    def risk(
        self, new: xr.Dataset | None = None, t: Any = None, after: Any = None, prob: float = 0.95
    ) -> xr.Dataset:
        """Return subjects' probability of the event by t: (subject, cause, t).

        Parameters
        ----------
        new : Dataset, optional
            By default the fitted subjects. Their time and status are neither used nor needed.
        t : array-like, optional
            By default 50 times over the whole follow-up. The risk is 0 up to `after`.
        after : optional
            The time at which the subjects are known to be free of the event, or one for each: a
            Series or a dict is matched by its labels. By default it is their last visit.
            Nothing that was recorded later is used.
        prob : float
            The probability inside the interval, which allows for the subject's unknown curves.

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper`.
        """
        return risk.risk(self._draws, new, t, after, prob)

    def survival(
        self, t: Any = None, covariates: Mapping[str, Any] | None = None, by: Any = None
    ) -> xr.DataArray:
        """Return the population's share that is free of any event: (chain, draw, t).

        `t` is as for `risk`, and the other arguments as for `mean`.
        """
        return survival.survival(self._draws, t, covariates, by)

    def residuals(self, *, seed: int | None = None) -> xr.DataArray:
        """Return randomised quantile residuals on the cells of `y`: (subject, response, t or obs).

        They are taken from the curves of one posterior draw, so under a right model they are
        independent and standard normal, for every family. Another `seed` gives another draw.
        """
        return residuals.residuals(self._draws, seed)

    def outliers(self) -> pd.DataFrame:
        """Rank the subjects by how surprising they are, given their covariates and groups.

        `p` is the chance of a subject as unusual in level, trend, shape or noise, and `reason`
        names which. `distance` is the number of standard deviations that has the same chance.
        Among n subjects, expect a `p` as small as 1 / n.
        """
        return outliers.of_everyone(self._draws)

    def check(self) -> pd.DataFrame:
        """Look for the common faults of a model, and return a row for each that shows.

        The columns are `check` (its name), `response`, `finding`, `evidence` and `advice`. Deal
        with the rows in order, since one fault can cause another. A right model usually has none.
        A study of over a million cells is checked on evenly spread subjects.
        """
        return findings.check(self._draws, self._record)

    def dic(self) -> pd.Series:
        """Return `Dbar`, `pD` and `DIC`, from the likelihood of y given the subjects' curves.

        pD is the mean deviance Dbar less the deviance at the posterior means of the linear
        predictor and of the family's parameters. DIC is Dbar + pD; smaller is better.
        """
        return likelihood.dic(self._draws)

    def extend(
        self,
        draws: int | None = None,
        *,
        ess: int | None = None,
        scheduler: Any = None,
        threads: int | None = None,
        shards: int | None = None,
        progress: bool = True,
    ) -> Self:
        """Return a new fit whose chains have gone on, equal to an unbroken longer run.

        Parameters
        ----------
        draws : int, optional
            How many to add to each chain: 1,000 by default, and with `ess` a ceiling.
        ess : int, optional
            Stop at this bulk ESS, as `fdmix.fit` does. If the fit has reached it, none are added.
        scheduler, threads, shards, progress
            As for `fdmix.fit`.
        """
        placing = Placing.of(scheduler, threads, shards, progress)
        return type(self)(*extend(self._draws, self._record, draws, ess, placing))

    def to_datatree(
        self, *, log_likelihood: bool = False, posterior_predictive: bool = False
    ) -> xr.DataTree:
        """Return ArviZ's groups, plus what `from_datatree` needs.

        Parameters
        ----------
        log_likelihood : bool
            Add the group `log_likelihood`, with `y(chain, draw, observation)` for `arviz.loo`.
        posterior_predictive : bool
            Add the group `posterior_predictive`, with a replicate of each observed cell of `y`.
        """
        extra = {}
        if log_likelihood:
            extra["log_likelihood"] = likelihood.log_likelihood(self._draws)
        if posterior_predictive:
            extra["posterior_predictive"] = likelihood.posterior_predictive(self._draws)
        return tree.to_datatree(self._draws, self._record, extra)

    @classmethod
    def from_datatree(cls, datatree: xr.DataTree) -> Self:
        """Rebuild the fit that `to_datatree` described."""
        return cls(*tree.from_datatree(datatree))

    def to_netcdf(
        self,
        path: str | PathLike[str],
        *,
        log_likelihood: bool = False,
        posterior_predictive: bool = False,
    ) -> None:
        """Save `to_datatree` as a file that `fdmix.open_fit` and ArviZ read."""
        from fdmix.archive import write

        groups = {"log_likelihood": log_likelihood, "posterior_predictive": posterior_predictive}
        write(self.to_datatree(**groups), path)


def draws_of(fit: Fit) -> Draws:
    """Return what a fit's results are made from. With `record_of`, it is the package's way in."""
    return fit._draws


def record_of(fit: Fit) -> Record:
    """Return how a fit's draws were made."""
    return fit._record
