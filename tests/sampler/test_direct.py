"""The kernels of the direct families against their NumPy laws, and Geweke's test of each."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

import fdmix
from fdmix.families import Context, WithZeros
from fdmix.sampler import Direct, Response
from fdmix.sampler.likelihoods.observed import LOG_DENSITY, SCORE, Bounds, Means, ends_of
from fdmix.sampler.likelihoods.parameters import LOG_SCALE
from fdmix.sampler.likelihoods.seam import kernel_of
from fdmix.sampler.machinery.lanes import WIDTH, aligned_copy, aligned_zeros
from fdmix.sampler.machinery.truncated import OPEN
from tests.sampler.geweke import ONE_CURVE, Model, cases, largest_z
from tests.sampler.test_geweke import BINARY, GAUSSIAN, HIERARCHICAL, THRESHOLD, TIED

LOGIT, ORDINAL = fdmix.Binary(link="logit"), fdmix.Ordinal([1, 2, 3, 4], link="logit")
BINOMIAL, PROBIT = fdmix.Binomial(), fdmix.Binomial(link="probit")
POISSON, NEGATIVE = fdmix.Poisson("e"), fdmix.NegativeBinomial("e")
STUDENT, GAMMA, BETA = fdmix.StudentT(), fdmix.Gamma(), fdmix.Beta()
OTHERS = {"student": [(1.5, 0.5)], "beta": [(-2.5, 0.4), (2.5, 0.4)]}  # their priors here


def law_of(family, sides):
    return WithZeros(family.law) if "zeros" in sides else family.law


def context_of(family, n, x, cutpoints, noise, zeros):
    """Return it for n values, from the sampler's log scale and other parameters x."""
    others = family.law.others(np.array([0, 0.5, 1]))
    return Context(
        cutpoints,
        1.0 + np.arange(n) % 4 if family.exposure else 1.0,
        np.exp(x[0] + noise),
        tuple(own.value(value) for own, value in zip(others, x[1:], strict=True)),
        zeros,
    )


def with_values(response, family, y, context, direct, sides):
    """Return a response with these observations. Its sides have the design of its mean."""
    kernel, *numbers = family.law.for_kernel(y, context)
    lower, upper = (np.broadcast_to(own, len(y)) * 1.0 for own in numbers)
    own = replace(
        response,
        lower=lower,
        upper=upper,
        category=family.codes(y) if family.n_cutpoints > 1 else None,
        free_noise=not family.law.saturates,
        direct=replace(direct, kernel=kernel),
    )
    designs = [own.design[:, : None if part in sides else 0] for part in ("noise", "zeros")]
    return own.with_sides(designs, [np.full(own.design.shape[1], -1) for _ in sides], y == 0)


KERNELS = [
    *((family, ()) for family in (LOGIT, ORDINAL, BINOMIAL, PROBIT, POISSON, NEGATIVE)),
    *((family, ()) for family in (STUDENT, GAMMA, BETA)),
    *((family, ("zeros",)) for family in (BINOMIAL, PROBIT, POISSON)),
    *((family, ("noise",)) for family in (STUDENT, BETA, GAUSSIAN, fdmix.Censored(-1, 1))),
    *((family, ("noise", "zeros")) for family in (NEGATIVE, GAMMA, fdmix.Count(exposure="e"))),
]


@pytest.mark.parametrize(("family", "sides"), KERNELS, ids=repr)
def test_a_kernel_is_its_law_with_its_derivatives(family, sides):
    rng, n, stride, law = (
        np.random.default_rng(0),
        4 * WIDTH - 3,
        1 + len(sides),
        law_of(family, sides),
    )
    offset, unit = (0.0, 1.0) if law.has_units else (0.4 * (family is not ORDINAL), 1.3)
    cutpoints = [0, 0.01, 1.5] if family is ORDINAL else []

    def terms(means, x, y=None):
        rows = dict(zip(("mean", *sides), means.T, strict=True))
        own, edges = x[: len(x) - len(cutpoints)], unit * x[len(x) - len(cutpoints) :]
        context = context_of(
            family,
            n,
            own,
            edges if cutpoints else np.zeros(1),
            rows.get("noise", 0),
            rows.get("zeros"),
        )
        eta = offset + unit * rows["mean"]
        return (
            (law.draw(eta, context, rng), context)
            if y is None
            else law.log_density(y, eta, context)
        )

    def run(task, means, x):
        def packed(values, padding):
            values = np.pad(
                1.0 * values.reshape(n, stride), [(0, 3), (0, 0)], constant_values=padding
            )
            return aligned_copy(values.reshape(4, WIDTH, stride).swapaxes(1, 2).reshape(-1, WIDTH))

        ends = [*map(packed, ends_of(response), (-OPEN, OPEN))]
        bounds = Bounds(*ends, *(aligned_copy(end, np.float32) for end in ends))
        values, sums = packed(means, 0.3), aligned_zeros(LOG_SCALE + len(x), dtype=np.float32)
        rough, result, counter = (
            aligned_copy(values, np.float32),
            aligned_zeros(1),
            np.zeros(1, np.uint64),
        )
        own = Means(values, rough, result, result, result, counter, result, False, False)
        vector = np.r_[1, offset, unit, "noise" in sides, "zeros" in sides, x]
        kernel_of(response, 0)(task, bounds, own, 0, len(values), vector, sums)
        slopes = rough.reshape(4, stride, WIDTH).swapaxes(1, 2).reshape(-1, stride)
        return result.sum(), slopes, sums.sum(axis=1)[LOG_SCALE:]

    for spread, log_scale in (1, 0.5), (3, -1), (0.5, 6 if not law.has_units else -3):
        means = rng.normal(0, [spread, 0.5, 1][:stride], (n, stride))
        x = np.r_[log_scale, [mean for mean, _ in OTHERS.get(family.name, [])], cutpoints]
        y, context = terms(means, x)
        rows, plain = np.arange(n), np.ones((n, 1))
        response = Response(rows, y, y, plain, rows, -np.ones(1, int), plain, rows, rows[:1], True)
        response = replace(response, n_cutpoints=family.n_cutpoints)
        response = with_values(response, family, y, context, Direct(""), sides)
        moved = means + rng.normal(0, 0.05, means.shape), x + 0.1 * (x != 0)
        expected = terms(*moved, y).sum() - terms(means, x, y).sum()
        change = run(LOG_DENSITY, *moved)[0] - run(LOG_DENSITY, means, x)[0]
        assert change == pytest.approx(expected, abs=1e-7)
        _, slopes, by_parameter = run(SCORE, means, x)
        assert not slopes[n:].any()
        for k, step in enumerate(1e-6 * np.eye(stride)):
            numeric = (terms(means + step, x, y) - terms(means - step, x, y)) / 2e-6
            np.testing.assert_allclose(slopes[:n, k], numeric, rtol=2e-3, atol=3e-3)
        for k, step in enumerate(1e-6 * np.eye(len(x))):
            numeric = (terms(means, x + step, y) - terms(means, x - step, y)).sum() / 2e-6
            assert by_parameter[k] == pytest.approx(numeric, rel=2e-3, abs=3e-2)


@dataclass
class Mixed(Model):
    """A model with direct responses, each of which has the same `sides`, where it can."""

    sides: tuple = ()

    def sides_of(self, family):
        able = {"noise": family.law.scale_name, "zeros": family.law.takes_zeros}
        return [part for part in self.sides if able[part]]

    def priors_of(self, family):
        if not (family.law.direct or self.sides_of(family)):
            return []
        is_learned = family.law.scale_name and "noise" not in self.sides_of(family)
        return [
            (family.law.typical_log_scale + 0.5, 0.5 * bool(is_learned)),
            *OTHERS.get(family.name, []),
        ]

    def prior_draw(self, rng):
        theta, beta = super().prior_draw(rng), []
        for family, own in zip(
            self.families, np.split(theta["beta"], len(self.families)), strict=True
        ):
            beta += [own, rng.normal(0, self.beta_sd, len(own) * len(self.sides_of(family)))]
        learned = [rng.normal(*own) for x in self.families for own in self.priors_of(x) if own[1]]
        return theta | {"beta": np.concatenate(beta), "family_parameters": np.array(learned)}

    def split(self, theta):
        """Return the parameters without the sides, and each response's coefficients of those."""
        rows, means, sides = iter(theta["beta"].reshape(-1, len(self.penalty))), [], []
        for family in self.families:
            means.append(next(rows))
            sides.append({part: next(rows) for part in self.sides_of(family)})
        held = [bool(self.priors_of(family)) for family in self.families]
        variances = np.where(held, 1, theta["noise_variance"])
        return theta | {"beta": np.concatenate(means), "noise_variance": variances}, sides

    def direct_responses(self, theta):
        (plain, sides), learned = self.split(theta), iter(theta["family_parameters"])
        for p, (family, eta, _, context) in enumerate(self.responses(plain)):
            if priors := self.priors_of(family):
                x = [next(learned) if sd else mean for mean, sd in priors]
                rows = {part: self.cells[p][2] @ beta for part, beta in sides[p].items()}
                more = context.cutpoints, rows.get("noise", 0), rows.get("zeros")
                yield p, family, eta, context_of(family, len(eta), x, *more)

    def simulate(self, theta, rng):
        ys, problem = super().simulate(self.split(theta)[0], rng)
        responses, values = list(problem.responses), {}
        for p, family, eta, context in self.direct_responses(theta):
            sides, direct = self.sides_of(family), Direct("", priors=tuple(self.priors_of(family)))
            values[p] = law_of(family, sides).draw(eta, context, rng)
            responses[p] = with_values(responses[p], family, values[p], context, direct, sides)
        return (ys, values), replace(problem, responses=tuple(responses))

    def statistics(self, theta, ys):
        (ys, values), (plain, sides) = ys, self.split(theta)
        fits = [
            law_of(family, self.sides_of(family)).log_density(values[p], eta, context).mean()
            for p, family, eta, context in self.direct_responses(theta)
        ]
        own = np.concatenate(
            [theta["family_parameters"], *(x for of in sides for x in of.values())]
        )
        return np.r_[super().statistics(plain, ys), own, own**2, fits]

    def fit_of(self, p, *arguments):
        return 0.0 if self.priors_of(self.families[p]) else super().fit_of(p, *arguments)


BOTH, NESTED = ("noise", "zeros"), ([0, 0, 1, 1, 2, 3], [0, 0, 0, 0, 1, 1])
CROSSED = ([0, 0, 1, 1, 2, 2], ([0, 1, 0, 1, 0, 1], (3, 1)))
MODELS = {
    "logits": Mixed([LOGIT, ORDINAL], TIED, beta_sd=3),
    "binomials": Mixed([BINOMIAL, PROBIT], TIED),
    "counts": Mixed([POISSON, NEGATIVE], HIERARCHICAL),
    "amounts": Mixed([STUDENT, GAMMA]),
    "proportions": Mixed([BETA]),
    "beside intervals": Mixed([GAUSSIAN, NEGATIVE, BINARY], HIERARCHICAL),
    "held alone": Mixed([POISSON, GAUSSIAN], n_steps=0),
    "smooth terms": Mixed([NEGATIVE], smooth=True),
    "shapes": Mixed([LOGIT], TIED, sizes=(3,), ties=ONE_CURVE),
    "sides of counts": Mixed([NEGATIVE, POISSON], sides=BOTH),
    "sides of shares": Mixed([BINOMIAL, PROBIT, BETA], TIED, sides=BOTH),
    "sides of amounts": Mixed([GAMMA, STUDENT], sides=BOTH),
    "sides of intervals": Mixed([GAUSSIAN, fdmix.Censored(-0.5, 1), fdmix.Count()], sides=BOTH),
    "sides on a grid": Mixed([NEGATIVE], n_subjects=18, ragged=False, sides=BOTH),
    "logits in groups": Mixed([LOGIT, ORDINAL], TIED, n_subjects=6, levels=NESTED),
    "binomials in groups": Mixed([BINOMIAL, PROBIT], TIED, n_subjects=6, levels=CROSSED),
    "counts in groups": Mixed([POISSON, NEGATIVE], HIERARCHICAL, n_subjects=6, levels=CROSSED),
    "amounts in groups": Mixed([STUDENT, GAMMA, BETA], n_subjects=6, levels=NESTED),
    "slopes": Mixed([GAUSSIAN, BINARY], TIED, sloped=True, ragged=False),
    "slopes in groups": Mixed(
        [GAUSSIAN, LOGIT], TIED, n_subjects=6, levels=((NESTED[1], (2, 2)),), sloped=True
    ),
    "sides in groups": Mixed([NEGATIVE, GAUSSIAN], n_subjects=6, levels=NESTED[:1], sides=BOTH),
}


@pytest.mark.parametrize("name", cases(MODELS, "beside intervals", "sides in groups"))
@pytest.mark.slow
def test_sampler_keeps_the_joint_distribution(name):
    z, acceptance = largest_z(MODELS[name])
    assert z < THRESHOLD
    assert acceptance > 0.3


@pytest.mark.thorough
def test_a_wrong_likelihood_is_caught():
    def stretch_eta(sampler):
        sampler.places[0].tiles.rows.observed.upper[:] *= 1.5  # the logs of the exposures

    assert largest_z(MODELS["counts"], sabotage=stretch_eta)[0] > THRESHOLD
