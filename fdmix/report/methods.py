"""A paragraph of methods that an author can adapt, and what to cite."""

from collections.abc import Iterator

import pandas as pd

from fdmix._version import __version__
from fdmix.bases import FPCA
from fdmix.data.dataset import response_title
from fdmix.formula import MeanFormula
from fdmix.geometry.domains import is_plane
from fdmix.model import ResponseModel
from fdmix.priors import Hierarchical
from fdmix.report import markup, words
from fdmix.results.posterior.draws import Draws
from fdmix.results.record import Record

_REFERENCES = (
    "Tidemann-Miller BA, Reich BJ, Staicu A-M. Modeling Multivariate Mixed-Response Functional "
    "Data.",
    "The fdmix developers. fdmix: joint Bayesian models for multivariate mixed-response "
    f"functional data. Version {__version__}.",
)


def methods(draws: Draws, record: Record, diagnostics: pd.DataFrame) -> str:
    """Return the paragraph and its references."""
    sentences = [*_model(draws), *_event(draws), *_priors(draws)]
    (chains, length), sampling = draws.shape, record.sampling
    sentences += [
        "Missing values were taken as missing at random"
        + (", given the event." if draws.model.event else "."),
        f"We ran {chains} Markov chain{'s' * (chains > 1)} of {length:,} draws after "
        f"{sampling.tune:,} iterations of warm-up, with fdmix {__version__} [2].",
    ]
    if diagnostics["r_hat"].notna().all():
        sentences += [
            f"The largest R-hat was {diagnostics['r_hat'].max():.3f}, and the smallest effective "
            f"sample size {diagnostics['ess_bulk'].min():,.0f}."
        ]
    sentences += ["We report posterior means, or medians for ratios, with 95% credible intervals."]
    cited = "".join(markup.element("li", text) for text in _REFERENCES)
    return markup.element("p", " ".join(sentences)) + f"<ol>{cited}</ol>"


def _model(draws: Draws) -> Iterator[str]:
    model = draws.model
    shape = "surface" if is_plane(model.axis.domain) else "curve"
    yield "We fitted a Bayesian functional mixed model with a latent Gaussian process [1]."
    for response in model.responses:
        yield from _response(draws, response, shape)
    if len(model.responses) > 1:
        related = "correlated" if model.settings.joint else "independent"
        yield f"The random {shape}s of the responses were {related}."
    for level in model.levels:
        yield f"The subjects of each {level.name} shared a further random {shape}."
    for source, own in zip(draws.sources, model.of_sources, strict=True):
        if own.sloped:
            names = words.listed(words.column(draws, name) for name in own.sloped)
            yield f"Each {source} had a random slope on {names}."


def _response(draws: Draws, response: ResponseModel, shape: str) -> Iterator[str]:
    family, functions = response.family, response.functions
    title = response_title(draws.data, response.name)
    text = f"We modelled {title} with {family.wording.format(family)}"
    if family.exposure:
        kind = "number of trials" if response.law.per_trial else "exposure"
        text += f", and {words.column(draws, family.exposure)} as its {kind}"
    yield f"{text}. Its mean had {_terms(draws, response.formula)}."
    for side in response.sides:
        what = "log odds of an extra zero" if side.part == "zeros" else "log of its dispersion"
        yield f"The {what} had {_terms(draws, side.formula)}."
    if not response.once:
        noun = "principal component" if isinstance(functions.basis, FPCA) else "basis function"
        size = f"{functions.size} {noun}{'s' * (functions.size > 1)}"
        yield f"Each subject had a random {shape} made of {size}."


def _terms(draws: Draws, formula: MeanFormula) -> str:
    terms = {}
    for term, used in zip(formula.terms, formula.column_variables, strict=True):
        names = words.listed(words.column(draws, name) for name in used)
        if len(used) > 1:
            terms[frozenset(used)] = f"the interaction of {names}"
        elif term in formula.smooths:
            terms[frozenset(used)] = f"a penalised spline in {names}"
        elif used:
            is_plain = term.strip("`") == used[0] or formula.codings_of(used[0])
            terms.setdefault(frozenset(used), names if is_plain else term)
    return f"terms for {words.listed(terms.values())}" if terms else "an intercept alone"


def _event(draws: Draws) -> Iterator[str]:
    if (event := draws.model.event) is None:
        return
    kinds = {"value": "current value", "slope": "current slope", "area": "past mean"}
    followed = words.listed(
        f"the {kinds[own.kind]} of {response_title(draws.data, own.response.name)}"
        for own in draws.model.features
    )
    causes = words.listed(words.cause(draws, name) for name in event.causes)
    yield (
        f"The hazard of {causes} was modelled jointly, in discrete time with a probit link. It had "
        f"{_terms(draws, event.formula)}, and depended on {followed}. Total effects come from "
        "Cox's regression on the same covariates, without the responses."
    )


def _priors(draws: Draws) -> Iterator[str]:
    settings = draws.model.settings
    priors, scale = settings.priors, "on standardised data" * settings.standardize
    yield f"Coefficients had normal priors with sd {priors.beta_sd:g} {scale}".strip() + "."
    if not isinstance(covariance := priors.covariance, Hierarchical):
        df = "its size plus 2" if covariance.df is None else f"{covariance.df:g}"
        yield (
            f"The covariance of the random effects had an inverse Wishart prior with {df} degrees "
            f"of freedom and the scale {covariance.scale:g}."
        )
    else:
        if covariance.probit_sd and any(own.law.saturates for own in draws.model.responses):
            yield "Those of categorical responses also had a weak g-prior."
        yield (
            "The covariance of the random effects had a hierarchical inverse Wishart prior, "
            f"centred on a Matérn process whose sd was half-t with the scale {covariance.scale:g}."
        )
    if any(own.family.free_noise and not own.parameters for own in draws.model.responses):
        yield "Error variances had inverse gamma({:g}, {:g}) priors.".format(*priors.noise)
