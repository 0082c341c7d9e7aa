"""Geweke's joint-distribution test, against a prior and a likelihood simulated with SciPy.

Parameters and data drawn from the model keep their joint distribution while a correct sampler
and fresh data take turns. Many short, independent rows of such turns give exact standard errors.
"""

from dataclasses import dataclass, field
from itertools import zip_longest
from unittest import mock

import numpy as np
import pytest
from scipy import linalg, special, stats
from scipy.interpolate import RegularGridInterpolator

import fdmix
from fdmix.families import Context
from fdmix.priors import guided_factors, link, matern_factors
from fdmix.sampler import Level, Part, Problem, Regression, Response, Sampler, Tie
from fdmix.sampler.likelihoods.parameters import as_vector, by_name
from fdmix.sampler.state.chain import by_stratum, joined
from fdmix.sampler.tuning import metric

GRID = np.array([0.0, 0.4, 1.0])
PLAIN = fdmix.InverseWishart(df=8, scale=2.0)
LEAST_SHAPE_SD = 0.5
# Each column's smooth term, and the shapes of each curve. The last column of a curve is no shape.
THREE_CURVES = [-1, 0, 0, 0, 1, 1, 1, 1, 1, 1], [[1, 2], [4, 5], [7, 8]]
ONE_CURVE = [-1, 0, 0], [[1, 2]]


def at(table, shares):
    """Interpolate a table over any guides' shares, and the Matern ranges and levels."""
    grids = [np.linspace(0, 1, n) for n in table.shape[:-2]]
    return RegularGridInterpolator(grids, table)(np.roll(shares[: len(grids)], len(grids) - 2))[0]


def parts_of(sizes, guided=False):
    """Return parts for Legendre polynomials, whose projections drop the last coefficients."""
    parts = []
    for size in sizes:
        basis = fdmix.Polynomial(size - 1)
        factors = matern_factors(basis, (0.0, 1.0), centred=guided) if size > 1 else None
        if guided and size > 2:
            factors = guided_factors(factors, np.array([[0.2, -0.5, 1.5]]))
        links = tuple(
            None if part.size == size else link(np.eye(size, part.size), factors, part.factors)
            for part in parts
        )
        parts.append(Part(size, 0, factors, links))
    return tuple(parts)


@dataclass
class Model:
    families: list
    covariance: object = PLAIN
    joint: bool = True
    n_subjects: int = 4
    ragged: bool = True
    smooth: bool = False
    n_steps: int = 3
    sizes: tuple = ()
    beta_sd: float = 0.7
    n_regressions: int = 0  # the last responses, each on all before it
    given: tuple = ()  # the latent responses whose W the trajectory holds
    large: bool = True  # whether to make the moves that are meant for a probit's large curves
    levels: tuple = ()  # each subject's group; or that, and the sizes of the level's own basis
    ties: tuple = ()
    guided: bool = False  # whether parts of three functions have guides
    sloped: bool = False  # whether a covariate multiplies the last function of each response
    priors: fdmix.Priors = field(init=False)

    def __post_init__(self):
        sds = {"beta_sd": self.beta_sd, "smooth_sd": 0.6, "shape_sd": LEAST_SHAPE_SD}
        self.priors = fdmix.Priors(noise=(4, 2), covariance=self.covariance, **sds)
        rng = np.random.default_rng(0)
        self.sizes = self.sizes or (2,) * len(self.families)
        self.n_columns, self.groupings = 0, []
        self.columns = [np.zeros(0, int)] * len(self.sizes)
        self.bases = [np.zeros((len(GRID), 0))] * len(self.sizes)
        self.blocks = self.add_functions(self.sizes)
        for k, level in enumerate(self.levels):
            group, sizes = level if isinstance(level, tuple) else (level, None)
            first = self.n_columns if sizes else 0
            blocks = self.add_functions(sizes) if sizes else self.blocks
            self.groupings.append(
                Level(np.array(group), max(group) + 1, blocks, first, name=f"g{k}")
            )
        self.penalty = np.array([-1, 0, 0] if self.smooth else [-1, -1, -1])
        self.tie = [None] * len(self.families)
        if self.ties:
            self.penalty, shapes = map(np.array, self.ties)
            self.tie = [Tie(shapes, rng.normal(0, 0.4, (2, len(x)))) for x in self.columns]
        covariate, self.cells = rng.normal(size=self.n_subjects), []
        for _ in self.families:
            seen = rng.random((self.n_subjects, len(GRID))) < (0.7 if self.ragged else 1)
            subject, row = np.nonzero(seen)
            design = np.c_[np.ones(len(row)), GRID[row], covariate[subject]]
            design = np.c_[design, rng.normal(size=(len(row), len(self.penalty) - 3))]
            self.cells.append((subject, row + self.sloped * subject * len(GRID), design))
        if self.sloped:
            self.bases = [np.tile(basis, (self.n_subjects, 1)) for basis in self.bases]
            for basis in self.bases:
                basis[:, -1] *= covariate.repeat(len(GRID)) + rng.normal(0, 0.5, len(basis))

    def add_functions(self, sizes):
        """Give each response more columns of the curve, and return their blocks."""
        for p, size in enumerate(sizes):
            self.columns[p] = np.r_[self.columns[p], self.n_columns + np.arange(size)]
            self.bases[p] = np.c_[self.bases[p], fdmix.Polynomial(size - 1).evaluate(GRID, (0, 1))]
            self.n_columns += size
        if n := self.n_regressions:
            features = np.random.default_rng(2).normal(0, 0.2, (3, sum(sizes)))
            own = [Regression(features[:, : sum(sizes) - k], 4, 0.5) for k in range(n, 0, -1)]
            return ((*parts_of(sizes[:-n]), *(Part(1, regression=x) for x in own)),)
        return (
            (parts_of(sizes, self.guided),) if self.joint else tuple(parts_of([n]) for n in sizes)
        )

    def terms(self, theta):
        """Yield the subjects' and each level's parameters, groups, and columns of the curve."""
        yield theta, np.arange(self.n_subjects), np.eye(self.n_columns)[: len(theta["root"])]
        for own, level in zip(theta["levels"], self.groupings, strict=True):
            yield own, level.group, np.eye(self.n_columns)[level.columns]

    def block_prior(self, parts, rng):
        """Return (hyperparameters, df, cross weight, Sigma)."""
        size, prior = sum(part.size for part in parts), self.covariance
        n_parts = sum(not part.regression for part in parts)
        if isinstance(prior, fdmix.InverseWishart):
            sigma = stats.invwishart.rvs(prior.df, prior.scale * np.eye(size), 1, rng)
            return [], prior.df, 1.0, sigma
        # A Wishart matrix, scaled to a unit diagonal, is LKJ.
        scatter = stats.wishart.rvs(2 * prior.concentration + n_parts - 1, np.eye(n_parts), 1, rng)
        mixing = np.linalg.cholesky(np.atleast_2d(scatter))
        mixing /= np.linalg.norm(mixing, axis=1, keepdims=True)
        hyper, rows, shares = [], [], rng.random((n_parts, 2 + self.guided))
        for k, part in enumerate(parts[:n_parts]):
            sd, shaped = prior.scale * abs(rng.standard_t(3)), part.factors is not None
            hyper += [np.log(sd), *special.logit(shares[k])[: shaped and part.factors.ndim - 2]]
            hyper += list(mixing[k, :k] / mixing[k, k])
            pairings = [
                np.eye(part.size, other.size) if table is None else at(table, own)
                for other, table, own in zip_longest(parts[:n_parts], part.links, shares)
            ]
            paired = np.hstack(
                [r * pairing for r, pairing in zip(mixing[k], pairings, strict=True)]
            )
            rows.append(sd * (at(part.factors, shares[k]) if shaped else np.eye(1)) @ paired)
        root = np.vstack(rows)
        for own in (part.regression for part in parts[n_parts:]):
            sd, count = prior.scale * abs(rng.standard_t(3)), len(own.features)
            slopes = stats.multivariate_t.rvs(
                None, np.eye(count) * (1 + count / own.df), own.df, 1, rng
            )
            row, hyper = slopes @ own.features @ root, [*hyper, np.log(sd), *slopes]
            root = np.block([[root, np.zeros((len(root), 1))], [row, own.unit * sd]])
        c = 1 + rng.lognormal(np.log(4 * size), 1.5)
        weight = 0.01 ** rng.random()
        relative = np.zeros((0, 0))
        for part in parts:  # each is a regression on the m earlier entries
            m, df = len(relative), c + part.size + 1 + len(relative) * weight
            residual = np.atleast_2d(stats.invwishart.rvs(df, c * np.eye(part.size), 1, rng))
            regress = np.eye(m + part.size)
            noise = rng.normal(0, np.sqrt(weight / c), (part.size, m))
            regress[m:, :m] = np.linalg.cholesky(residual) @ noise
            relative = regress @ linalg.block_diag(relative, residual) @ regress.T
        return hyper, c + size + 1, weight, root @ relative @ root.T

    def whitening(self, p, theta):
        """Return what makes a response's coefficients standard normal under their prior."""
        (_, row, design), free, n = self.cells[p], self.penalty < 0, len(self.families)
        n_terms = self.penalty.max() + 1
        roots = [(place.T @ own["root"], max(group) + 1) for own, group, place in self.terms(theta)]
        root, smooth_sd = np.hstack([x for x, _ in roots]), theta["smooth_sd"][: n * n_terms]
        covariance = np.diag(
            np.append(smooth_sd.reshape(n, n_terms)[p], self.beta_sd)[self.penalty] ** 2
        )
        for shapes in self.tie[p].columns if self.ties else ():
            sd = theta["shape_sd"].reshape(n, -1)[p, self.penalty[shapes[0]]]
            for own, count in roots:
                spread = sd * self.tie[p].loadings @ own[self.columns[p]]
                covariance[np.ix_(shapes, shapes)] += max(40 / count, 1) * spread @ spread.T
        precision = np.linalg.inv(covariance)
        probit_sd = getattr(self.covariance, "probit_sd", None)
        if probit_sd and self.families[p].law.saturates:
            variance = 1 + np.square(self.bases[p][row] @ root[self.columns[p]]).sum(axis=1).mean()
            precision += (design * free).T @ (design * free) / (len(row) * probit_sd**2 * variance)
        return np.linalg.cholesky(precision).T

    def covariance_draw(self, blocks, rng):
        hyper, df, weight, sigma = zip(*(self.block_prior(x, rng) for x in blocks), strict=True)
        return {
            "prior_df": np.array(df, dtype=float),
            "cross_weight": np.array(weight),
            "hyper": np.concatenate(hyper),
            "root": np.linalg.cholesky(linalg.block_diag(*sigma)),
        }

    def prior_draw(self, rng):
        n, theta = len(self.families), self.covariance_draw(self.blocks, rng)
        theta["levels"] = [self.covariance_draw(level.blocks, rng) for level in self.groupings]
        n_terms = self.penalty.max() + 1
        theta["smooth_sd"] = 0.6 * np.abs(rng.normal(size=n * max(n_terms, 1)))[: n * n_terms]
        theta["shape_sd"] = LEAST_SHAPE_SD / rng.random(n * n_terms * bool(self.ties))
        white = rng.normal(size=(n, len(self.penalty)))
        beta = [np.linalg.solve(self.whitening(p, theta), z) for p, z in enumerate(white)]
        gaps = [
            rng.lognormal(0, 1.5, f.n_cutpoints - 1) for f in self.families if f.n_cutpoints > 1
        ]
        theta |= {
            "beta": np.concatenate(beta),
            "noise_variance": np.array(
                [2 / rng.gamma(4) if family.free_noise else 1.0 for family in self.families]
            ),
            "cutpoints": np.concatenate([[], *(np.cumsum([0, *g]) for g in gaps)]),
        }
        for own, group, _ in self.terms(theta):
            own["alpha"] = rng.normal(size=(group.max() + 1, len(own["root"]))) @ own["root"].T
        return theta

    def responses(self, theta):
        """Yield each response's family, latent mean, noise sd and context."""
        first, curves = 0, sum(own["alpha"][at] @ place for own, at, place in self.terms(theta))
        for p, family in enumerate(self.families):
            subject, row, design = self.cells[p]
            curve = self.bases[p][row] * curves[subject[:, None], self.columns[p]]
            beta, context = theta["beta"].reshape(-1, len(self.penalty))[p], Context()
            mean = design @ beta + curve.sum(axis=1)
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
                    *(self.penalty, self.bases[p], row, self.columns[p]),
                    *(family.free_noise, family.n_cutpoints, family.codes(ys[-1])),
                    ties=self.tie[p] and (self.tie[p],),
                )
            )
        return ys, Problem(
            self.n_subjects, tuple(responses), self.blocks, self.priors, None, tuple(self.groupings)
        )

    def fit_of(self, p, y, family, *given):
        return family.log_likelihood(y, *given).mean()

    def statistics(self, theta, ys):
        fit = [self.fit_of(p, ys[p], *own) for p, own in enumerate(self.responses(theta))]
        positive = theta["noise_variance"], theta["smooth_sd"], np.abs(np.diff(theta["cutpoints"]))
        beta = np.arcsinh(theta["beta"]) if self.ties else theta["beta"]  # which has no variance
        signed, others = [beta, *map(np.log, [*positive, theta["shape_sd"]])], [fit]
        for p in range(len(self.families) * bool(self.ties)):
            squares = (
                self.whitening(p, theta) @ theta["beta"].reshape(-1, len(self.penalty))[p]
            ) ** 2
            others += [squares, [squares[self.tie[p].columns].mean()]]
        for own, _, _ in self.terms(theta):
            sigma = own["root"] @ own["root"].T
            sds, z = np.sqrt(np.diag(sigma)), np.linalg.solve(own["root"], own["alpha"].T)
            signed += map(np.log, [sds, own["prior_df"], own["cross_weight"]])
            signed += [(sigma / np.outer(sds, sds))[np.tril_indices(len(sds), -1)]]
            signed += [np.arcsinh(own["hyper"])]
            others += [np.mean(z**2, axis=1), z[:, 0]]
        return np.concatenate([*signed, *map(np.abs, signed), *others])


def retuned(state, **changes):
    """Return the state with other values in every tuning; a level's metric stays its own."""
    changes = {name: np.asarray(value) for name, value in changes.items()}
    return state._replace(
        tuning=state.tuning._replace(**changes),
        levels=tuple(retuned(own, **changes) for own in state.levels),
    )


def with_metric(state, **changes):
    metric = state.tuning.metric._replace(**changes)
    return state._replace(tuning=state.tuning._replace(metric=metric))


def moved_to(state, sampler, theta):
    def moved(own, places, values):
        values = values | {
            "alpha": places.by_tile(values["alpha"]),
            "family": as_vector(places.tiles.parameters, values),
        }
        fields = {name: values[name] for name in own.chain._fields if name in values}
        return own._replace(chain=own.chain._replace(**fields))

    return joined([*map(moved, by_stratum(state), sampler.places, [theta, *theta["levels"]])])


def position_of(state, sampler, like):
    def position(own, places, names):
        values = own.chain._asdict() | by_name(places.tiles.parameters, own.chain.family)
        values["alpha"] = places.by_subject(own.chain.alpha)
        return {name: values[name] for name in names if name != "levels"}

    subjects, *levels = map(position, by_stratum(state), sampler.places, [like, *like["levels"]])
    return subjects | {"levels": levels}


def cautious_start(model, rng):
    """Return a state whose metric is from other data: it must not depend on where a row starts."""
    sampler = Sampler(model.simulate(model.prior_draw(rng), rng)[1], tune=0)
    with mock.patch.multiple(metric, _LARGE=0 if model.large else np.inf, _WELL_KNOWN=np.inf):
        state = sampler.start(np.random.SeedSequence(0))
    given = state.tuning.metric.given | np.isin(range(len(state.tuning.metric.given)), model.given)
    stretched = np.ones(len(state.tuning.metric.stretched), bool)
    state = with_metric(state, given=given, stretched=stretched)
    turns = (retuned(own, n_sweeps=[1.0 + k % 2]) for k, own in enumerate(state.levels))
    state = state._replace(levels=tuple(turns))
    return retuned(state, n_steps=[float(model.n_steps)], step_size=[0.4])


def cases(models, *quick):
    """Return the models' names, of which all but the `quick` ones are left to `make test-slow`."""
    return [x if x in quick else pytest.param(x, marks=pytest.mark.thorough) for x in models]


def largest_z(model, *, n_rows=300, n_turns=2, n_sweeps=8, sabotage=lambda sampler: None):
    """Return the largest standardised drift of any statistic, and the mean acceptance rate."""
    rng = np.random.default_rng(1)
    tuned = cautious_start(model, rng)
    drifts, acceptance = [], []
    for _ in range(n_rows):
        theta, before = model.prior_draw(rng), None
        for _ in range(n_turns):
            ys, problem = model.simulate(theta, rng)
            before = model.statistics(theta, ys) if before is None else before
            sampler = Sampler(problem, tune=0, thin=n_sweeps)
            sabotage(sampler)
            seed = rng.integers(2**64, size=1, dtype=np.uint64)
            state, draws = sampler.advance(moved_to(tuned, sampler, theta | {"rng": seed}), 1)
            theta = position_of(state, sampler, theta)
            acceptance.append(draws["acceptance_rate"][0])
        drifts.append(model.statistics(theta, ys) - before)
    drifts = np.array(drifts)[:, np.std(drifts, axis=0) > 0]
    z = drifts.mean(axis=0) / stats.sem(drifts, axis=0)
    return np.abs(z).max(), np.mean(acceptance)
