"""Fitting the joint model: data in, labelled posterior out."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import xarray as xr

from fdmix.bases import Basis
from fdmix.chains import Sampling, run_chains
from fdmix.chains.checkpoint import begun_by
from fdmix.data import slabs
from fdmix.data.validation import checked, shaped
from fdmix.errors import warn
from fdmix.events import Event
from fdmix.limits import check_memory
from fdmix.model import Settings, build_model, former
from fdmix.priors import Priors
from fdmix.results import Fit
from fdmix.results.checks.findings import at_once
from fdmix.results.checks.unused import candidates, likenesses
from fdmix.results.placing import Placing
from fdmix.results.posterior.draws import Draws
from fdmix.results.record import conclude, judges
from fdmix.specs import choice

_KEEP_ALPHA_BYTES = 2**30


def fit(
    data: xr.Dataset,
    mean: str | Mapping[str, str] | None = None,
    *,
    noise: str | Mapping[str, str] | None = None,
    zeros: str | Mapping[str, str] | None = None,
    groups: str | Sequence[str] | Mapping[str, Any] | None = None,
    slopes: Mapping[str, str | Sequence[str]] | None = None,
    event: Event | None = None,
    domain: str = "shared",
    basis: Basis | Mapping[str, Basis] | None = None,
    covariance: str = "unstructured",
    joint: bool = True,
    subject_intercept: bool = False,
    standardize: bool = True,
    priors: Priors | None = None,
    missing_covariates: str = "error",
    draws: int | None = None,
    tune: int | None = None,
    ess: int | None = None,
    chains: int = 4,
    thin: int = 1,
    seed: Any = None,
    keep_alpha: bool | None = None,
    checkpoint: str | PathLike[str] | None = None,
    scheduler: Any = None,
    threads: int | None = None,
    shards: int | None = None,
    progress: bool = True,
) -> Fit:
    """Fit a joint Bayesian mixed model to the subjects' curves, and return its posterior.

    Response p of subject i follows, through its family, the latent curve
    W_pi(t) = u_pi(t)' beta_p + psi_p(t)' alpha_i + noise. The first term holds the fixed effects.
    The second is the subject's random curve, whose coefficients alpha_i ~ N(0, Sigma) correlate
    its locations and responses. With `groups`, each group adds a random curve of its own.

    Parameters
    ----------
    data : Dataset
        From `from_dataframe`, `read_table`, `from_xarray` or `simulate`. Dask-backed data of
        more than a million cells are never loaded whole, so their files must stay in place while
        you use the fit.
    mean : str or dict, optional
        The formula of the fixed effects, such as "age + smoker + s(t)", or one per response. By
        default, and for a response left out of a dict, it is the penalised spline "s(t)". For a
        `Scalar`, whatever changes within a subject is left out of a shared formula.
    noise : str or dict, optional
        A formula for the log of the family's scale, or one per response: of the noise's sd, or
        of the size, shape or precision. By default it is constant.
    zeros : str or dict, optional
        The same for the log odds of an extra zero, for counts, `Binomial` and `Gamma`. "1" is a
        constant share, and by default there is none. A shared formula, here or for the noise,
        goes to the responses that can have one.
    groups : str, list or dict, optional
        The grouping columns, which must be constant within a subject: "person", or
        "school/class" if nested, or ["speaker", "word"] if crossed. Each group gets a random
        curve, and each column, or *level*, its own covariance. A dict gives a level another basis
        than the subjects', as {"clinic": Polynomial(0)} does for a random intercept; None there
        keeps the subjects' basis.
    slopes : dict, optional
        Covariates whose effects differ at random between the groups of a level, or between the
        subjects: {"mouse": "cue"}, or {"subject": ["dose", "meal"]}. Each adds a random curve
        that the covariate multiplies. If the covariate never changes within a group, the effect
        is that the groups' covariance depends on it: {"subject": "arm"} lets subjects vary more
        in one arm than in another.
    event : Event, optional
        A time to an event, such as death, that ends the curves and whose hazard follows them.
    domain : {"shared", "own"}
        "own" keeps each response to the range of t over which it is observed. Its results are NaN
        elsewhere.
    basis : BSpline, Fourier, Polynomial, FPCA or dict, optional
        The functions psi of which the random curves are made, or a choice per response. By
        default each response gets as many B-splines as its curves need and its locations can
        identify, or a polynomial if they are very few. Printing the fit shows the choice.
    covariance : {"unstructured", "diagonal"}
        The form of Sigma. Subject intercepts stay correlated across responses in both.
    joint : bool
        False makes the responses independent, as in the paper's univariate models.
    subject_intercept : bool
        Whether each subject also has an intercept for each response.
    standardize : bool
        Whether the priors apply to centred and scaled responses and columns. Results are in the
        user's units either way.
    priors : Priors, optional
        By default `Priors()`.
    missing_covariates : {"error", "drop"}
        What to do with subjects who lack a covariate or a group that the model uses.
    draws : int, optional
        The draws that each chain keeps: 1,000 by default. With `ess` it is a ceiling, by default
        40 times `ess` over all chains, and at least 2,000 for each.
    tune : int, optional
        The warm-up draws that each chain discards while it adapts: 150 by default. With 100 or
        more, the chains also choose how many sweeps of the sampler go into each kept draw.
    ess : int, optional
        Stop as soon as every row of `Fit.diagnostics` has this bulk ESS, and an R-hat of at most
        1.01 or 1 + 4 / `ess`, whichever is larger. 100 gives a first look.
    chains : int
        The number of independent chains.
    thin : int
        Run this many times as many sweeps for each kept draw.
    seed : int, Generator or SeedSequence, optional
        One seed gives the same draws on every scheduler.
    keep_alpha : bool, optional
        Whether to store the draws of alpha; by default, if they take at most 1 GiB. Without them
        every method still works, by drawing alpha again a few subjects at a time.
    checkpoint : path, optional
        Save progress there. The same call then resumes after an interruption.
    scheduler : {"threads", "processes", "synchronous"} or distributed.Client, optional
        By default an active Client, or else threads.
    threads : int, optional
        How many cores work on each chain of a study that is large enough to gain. The draws do
        not depend on it. By default the chains share any idle cores, but on a cluster or with
        "synchronous" each has one. With `shards` it counts the cores of each shard, by default
        all that its worker has.
    shards : int, optional
        Into how many parts to split the subjects, so that a cluster's workers share each chain
        and each holds only its own part. The draws do not depend on it. By default the subjects
        are split only if one worker cannot hold them all, and then into one part for each worker.
        A study of up to a million cells is never split.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    Fit
        After Ctrl-C it holds the draws so far, and its `complete` is False.

    Warns
    -----
    FdmixWarning
        If the data cannot identify a basis, seem to have groups that the model ignores, or have
        averages far from its means; if a response covers little of the shared range; or if two
        scalars are related beyond the curves.
    ConvergenceWarning
        If an R-hat of `Fit.diagnostics` is over 1.01, or a bulk ESS under 400; or if the chains
        reached the ceiling `draws` before the `ess` that was asked for.
    """
    settings = Settings(
        mean=mean,
        noise=noise,
        zeros=zeros,
        groups=groups,
        slopes=slopes,
        event=event,
        domain=domain,
        basis=basis,
        covariance=covariance,
        joint=joint,
        subject_intercept=subject_intercept,
        standardize=standardize,
        priors=Priors() if priors is None else priors,
        missing_covariates=missing_covariates,
    )
    release = begun if (begun := begun_by(checkpoint)) in former.RELEASES else None
    if tune is None:
        tune = former.TUNE.get(release)
    sampling = Sampling(draws, tune, chains, thin, seed, ess)
    placing = Placing.of(scheduler, threads, shards, progress)
    if release:
        warn(
            f"The checkpoint {checkpoint} was begun by fdmix {release}, so the fit keeps the "
            "default sizes and priors of that version. For today's, give checkpoint another path."
        )
    data = shaped(data, lazy=not release)
    placing.n_shards(data, 0, sampling.chains)
    with placing.reading():
        data = checked(data)
        model, used, problem = build_model(data, settings, release=release)
        # The fit's copy, which the user's later edits cannot reach. A large one would add to the
        # memory of the chains, so it is made after those.
        blank = Draws(model, used.copy(deep=not model.slab_size), xr.Dataset(), 0)
        blank.prepare()
    unused, n_subjects = candidates(data, used), used.sizes["subject"]
    check_memory(
        4 * sampling.chains * n_subjects * model.n_basis**2,  # a metric for each subject
        f"{sampling.chains} chains for {n_subjects:,} subjects with {model.n_basis} basis "
        "functions",
        "Use a smaller basis, fewer responses or fewer chains.",
    )
    if keep_alpha is None:
        n_values = sampling.chains * sampling.likely_draws * n_subjects * model.n_basis
        keep_alpha = 8 * n_values <= _KEEP_ALPHA_BYTES
    keep_alpha = choice("keep_alpha", keep_alpha, (True, False, None))
    rules = placing.running | judges(blank, sampling.ess)
    with placing.sampler(problem, sampling, keep_alpha=keep_alpha) as sampler:
        del problem  # the sampler has its own, packed copy
        run = run_chains(sampler, sampling, checkpoint=checkpoint, **rules)
    del sampler
    blank = replace(blank, data=blank.data.copy(deep=bool(model.slab_size)))
    posterior, record = conclude(blank, sampling, run)
    with slabs.reading(slabs.Reader(placing.client)):
        findings = [*at_once(posterior)] if record.complete else []
    for finding in findings:
        warn(f"{finding.finding} {finding.evidence} {finding.advice}")
    found = likenesses(posterior, record.states, unused)
    return Fit(posterior, replace(record, likenesses=found))
