"""Geweke's joint-distribution test, against a prior and a likelihood simulated with SciPy.

Parameters and data drawn from the model keep their joint distribution while a correct sampler
and fresh data take turns. Many short, independent rows of such turns give exact standard errors.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import linalg, special, stats
from scipy.interpolate import RegularGridInterpolator

import fdmix
from fdmix.families import Context
from fdmix.priors import matern_factors
from fdmix.sampler import Part, Problem, Response, Sampler
from fdmix.sampler.lanes import WIDTH

GRID = np.array([0.0, 0.4, 1.0])
BASIS = fdmix.Polynomial(1)
FACTORS = matern_factors(BASIS, (0.0, 1.0))
SHAPE = RegularGridInterpolator([np.linspace(0, 1, n) for n in FACTORS.shape[:2]], FACTORS)
PLAIN = fdmix.InverseWishart(df=8, scale=2.0)


@dataclass
class Model:
    families: list
    covariance: object = PLAIN
    joint: bool = True
    n_subjects: int = 4
    ragged: bool = True
    smooth: bool = False
    n_steps: int = 3
    priors: fdmix.Priors = field(init=False)

    def __post_init__(self):
        self.priors = fdmix.Priors(
            beta_sd=0.7, noise=(4, 2), covariance=self.covariance, smooth_sd=0.6
        )
        rng = np.random.default_rng(0)
        part, n = Part(2, 0, FACTORS), len(self.families)
        self.blocks = ((part,) * n,) if self.joint else ((part,),) * n
        self.penalty = np.array([-1, 0, 0] if self.smooth else [-1, -1, -1])
        covariate, self.cells = rng.normal(size=self.n_subjects), []
        for _ in self.families:
            seen = rng.random((self.n_subjects, len(GRID))) < (0.7 if self.ragged else 1)
            subject, row = np.nonzero(seen)
            design = np.c_[np.ones(len(row)), GRID[row], covariate[subject]]
            self.cells.append((subject, row, design))

    def block_prior(self, n_parts, rng):
        """Return (hyperparameters, df, cross weight, Sigma)."""
        size, prior = 2 * n_parts, self.covariance
        if isinstance(prior, fdmix.InverseWishart):
            sigma = stats.invwishart.rvs(prior.df, prior.scale * np.eye(size), 1, rng)
            return [], prior.df, 1.0, sigma
        # A Wishart matrix, scaled to a unit diagonal, is LKJ.
        scatter = stats.wishart.rvs(2 * prior.concentration + n_parts - 1, np.eye(n_parts), 1, rng)
        mixing = np.linalg.cholesky(np.atleast_2d(scatter))
        mixing /= np.linalg.norm(mixing, axis=1, keepdims=True)
        hyper, roots = [], []
        for k in range(n_parts):
            sd, shares = prior.scale * abs(rng.standard_t(3)), rng.random(2)
            hyper += [np.log(sd), *special.logit(shares), *(mixing[k, :k] / mixing[k, k])]
            roots.append(sd * SHAPE(shares)[0])
        root = linalg.block_diag(*roots) @ np.kron(mixing, np.eye(2))
        c = 1 + rng.lognormal(np.log(4 * size), 1.5)
        weight = 0.01 ** rng.random()
        relative = stats.invwishart.rvs(c + 3, c * np.eye(2), 1, rng)
        for m in range(2, size, 2):  # each later part is a regression on the m earlier entries
            residual = stats.invwishart.rvs(c + 3 + m * weight, c * np.eye(2), 1, rng)
            regress = np.eye(m + 2)
            regress[m:, :m] = stats.matrix_normal.rvs(
                None, residual, weight / c * np.eye(m), 1, rng
            )
            relative = regress @ linalg.block_diag(relative, residual) @ regress.T
        return hyper, c + size + 1, weight, root @ relative @ root.T

    def prior_draw(self, rng):
        n = len(self.families)
        blocks = [self.block_prior(len(block), rng) for block in self.blocks]
        hyper, df, weight, sigma = zip(*blocks, strict=True)
        root = np.linalg.cholesky(linalg.block_diag(*sigma))
        smooth_sd = 0.6 * np.abs(rng.normal(size=n))
        sds = np.where(self.penalty < 0, 0.7, smooth_sd[:, None]).ravel()
        gaps = [
            rng.lognormal(0, 1.5, f.n_cutpoints - 1) for f in self.families if f.n_cutpoints > 1
        ]
        return {
            "beta": rng.normal(0, sds),
            "noise_variance": np.array(
                [2 / rng.gamma(4) if family.free_noise else 1.0 for family in self.families]
            ),
            "cutpoints": np.concatenate([[], *(np.cumsum([0, *g]) for g in gaps)]),
            "smooth_sd": smooth_sd[: n * self.smooth],
            "prior_df": np.array(df, dtype=float),
            "cross_weight": np.array(weight),
            "hyper": np.concatenate(hyper),
            "root": root,
            "alpha": rng.normal(size=(self.n_subjects, 2 * n)) @ root.T,
        }

    def responses(self, theta):
        """Yield each response's family, latent mean, noise sd and context."""
        first = 0
        for p, family in enumerate(self.families):
            subject, row, design = self.cells[p]
            curve = BASIS.evaluate(GRID, (0, 1))[row] * theta["alpha"][subject, 2 * p : 2 * p + 2]
            mean, context = design @ theta["beta"][3 * p : 3 * p + 3] + curve.sum(axis=1), Context()
            if family.n_cutpoints > 1:
                context = Context(theta["cutpoints"][first : first + family.n_cutpoints])
                first += family.n_cutpoints
            yield family, mean, np.sqrt(theta["noise_variance"][p]), context

    def simulate(self, theta, rng):
        ys, responses = [], []
        for p, (family, mean, sd, context) in enumerate(self.responses(theta)):
            subject, row, design = self.cells[p]
            ys.append(family.observe(rng.normal(mean, sd), context))
            responses.append(
                Response(
                    *(subject, *family.bounds(ys[-1], context), design, np.arange(len(row))),
                    *(self.penalty, BASIS.evaluate(GRID, (0, 1)), row, 2 * p + np.arange(2)),
                    *(family.free_noise, family.n_cutpoints, family.codes(ys[-1])),
                )
            )
        return ys, Problem(self.n_subjects, tuple(responses), self.blocks, self.priors)

    def statistics(self, theta, ys):
        sigma = theta["root"] @ theta["root"].T
        sds = np.sqrt(np.diag(sigma))
        z = np.linalg.solve(theta["root"], theta["alpha"].T)
        fit = [
            family.log_likelihood(y, mean, sd, context).mean()
            for y, (family, mean, sd, context) in zip(ys, self.responses(theta), strict=True)
        ]
        names = ("noise_variance", "smooth_sd", "prior_df", "cross_weight")
        positive = [sds, *(theta[name] for name in names)]
        logs = np.log(np.concatenate([*positive, np.abs(np.diff(theta["cutpoints"]))]))
        correlations = (sigma / np.outer(sds, sds))[np.tril_indices(len(sds), -1)]
        signed = np.concatenate([theta["beta"], logs, correlations, np.arcsinh(theta["hyper"])])
        return np.concatenate([signed, np.abs(signed), np.mean(z**2, axis=1), z[:, 0], fit])


def largest_z(model, *, n_rows=300, n_turns=2, n_sweeps=8, sabotage=lambda sampler: None):
    """Return the largest standardised drift of any statistic, and the mean acceptance rate."""
    rng = np.random.default_rng(1)
    # The metric comes from other data, since it must not depend on where a row starts.
    other = Sampler(model.simulate(model.prior_draw(rng), rng)[1], tune=0)
    tuned = other.start(np.random.SeedSequence(0))
    tuned |= {"n_steps": np.array([model.n_steps]), "step_size": np.array([0.4])}
    drifts, acceptance = [], []
    for _ in range(n_rows):
        theta, before = model.prior_draw(rng), None
        for _ in range(n_turns):
            ys, problem = model.simulate(theta, rng)
            before = model.statistics(theta, ys) if before is None else before
            sampler = Sampler(problem, tune=0, thin=n_sweeps)
            sabotage(sampler)
            alpha, (tile, lane) = np.zeros_like(tuned["alpha"]), divmod(sampler.position, WIDTH)
            alpha[tile, :, lane] = theta["alpha"]
            seed = rng.integers(2**64, size=1, dtype=np.uint64)
            state, draws = sampler.advance(tuned | theta | {"alpha": alpha, "rng": seed}, 1)
            theta = {name: state[name] for name in theta} | {"alpha": draws["alpha"][0]}
            acceptance.append(draws["acceptance_rate"][0])
        drifts.append(model.statistics(theta, ys) - before)
    drifts = np.array(drifts)[:, np.std(drifts, axis=0) > 0]
    z = drifts.mean(axis=0) / stats.sem(drifts, axis=0)
    return np.abs(z).max(), np.mean(acceptance)
