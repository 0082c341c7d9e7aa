"""Hazards: Geweke's test, and a subject's curve given that it survived."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import special, stats

import fdmix
from fdmix.sampler import Response, draw_alpha
from tests.sampler.geweke import GRID, ONE_CURVE, Model, cases, largest_z

TICKS = 3  # at each location
ASSOCIATION_SD = 0.6


@dataclass
class EventModel(Model):
    """Subjects take one binary trial per cause and tick, until the first of them succeeds."""

    n_causes: int = 1

    def __post_init__(self):
        super().__post_init__()
        rng = np.random.default_rng(3)
        self.covariate = np.zeros(self.n_subjects)
        for subject, _, design in self.cells:
            self.covariate[subject] = design[:, 2]
        self.entry = rng.integers(TICKS + 1, size=self.n_subjects) * (
            np.arange(self.n_subjects) % 2
        )
        self.subject, self.row = np.divmod(np.arange(self.n_subjects * len(GRID)), len(GRID))
        self.design = np.c_[self.row**0, GRID[self.row], self.covariate[self.subject]]
        self.borrowed = np.tile(self.design, len(self.families))
        self.basis = np.zeros((len(GRID), self.n_columns))
        for columns, basis in zip(self.columns, self.bases, strict=True):
            self.basis[:, columns] = basis

    def prior_draw(self, rng):
        theta, n = super().prior_draw(rng), self.n_causes
        smooth_sd = 0.6 * np.abs(rng.normal(size=n))
        sds = np.where(self.penalty < 0, self.beta_sd, smooth_sd[:, None])
        return theta | {
            "beta": np.append(theta["beta"], sds * rng.normal(size=sds.shape)),
            "smooth_sd": np.append(theta["smooth_sd"], smooth_sd[: n * self.smooth]),
            "association": rng.normal(0, ASSOCIATION_SD, n * len(self.families)),
        }

    def hazard_means(self, theta):
        """Return the latent means (cause, subject and location)."""
        curves = sum(own["alpha"][at] @ place for own, at, place in self.terms(theta))
        means = self.design @ theta["beta"].reshape(-1, 3).T
        for p, columns in enumerate(self.columns):
            means[:, p] += (self.basis[self.row] * curves[self.subject])[:, columns].sum(axis=1)
        current, own = np.split(means.T, [len(self.families)])
        return own + theta["association"].reshape(self.n_causes, -1) @ current

    def hazard(self, rows):
        """Return a response from rows of (subject and location, repeats, event or not)."""
        at, repeats, happened = np.array(rows, int).reshape(-1, 3).T
        ends = np.where(happened, 0, -np.inf), np.where(happened, np.inf, 0)
        given = self.design, at, self.penalty, self.basis, self.row[at], np.arange(self.n_columns)
        return Response(self.subject[at], *ends, *given, False, 1, None, repeats, self.borrowed)

    def simulate(self, theta, rng):
        (ys, problem), means = super().simulate(theta, rng), self.hazard_means(theta)
        rows = [[] for _ in range(self.n_causes)]
        for subject, entry in enumerate(self.entry):
            for tick in range(entry, TICKS * len(GRID)):
                at = subject * len(GRID) + tick // TICKS
                outcomes = rng.normal(means[:, at]) > 0
                for own, happened in zip(rows, outcomes, strict=True):
                    if own and own[-1][0] == at and not happened:
                        own[-1][1] += 1
                    else:
                        own.append([at, 1, happened])
                if outcomes.any():
                    break
        responses = (*problem.responses, *map(self.hazard, rows))
        return (ys, rows), replace(problem, responses=responses, association_sd=ASSOCIATION_SD)

    def statistics(self, theta, ys):
        fit = [
            sum(n * special.log_ndtr(mean[at] * (2 * happened - 1)) for at, n, happened in rows)
            for mean, rows in zip(self.hazard_means(theta), ys[1], strict=True)
        ]
        association = theta["association"]
        return np.r_[super().statistics(theta, ys[0]), association, abs(association), fit]


@dataclass
class FeatureModel(EventModel):
    """The hazards follow both responses' values, and a difference along the first one's curve."""

    def __post_init__(self):
        super().__post_init__()
        own = [np.isin(np.arange(self.n_columns), columns) for columns in self.columns]
        borrowed = [np.kron(row, self.design) for row in np.eye(len(self.families))]
        steps = np.diff(np.eye(len(GRID))[[1, 0, 1, 2]], axis=0)
        self.functions = [*(self.basis * x for x in own), steps @ self.basis * own[0]]
        self.designs = [*borrowed, np.kron(np.eye(self.n_subjects), steps) @ borrowed[0]]

    def prior_draw(self, rng):
        count = self.n_causes * len(self.designs)
        return super().prior_draw(rng) | {"association": rng.normal(0, ASSOCIATION_SD, count)}

    def hazard_means(self, theta):
        curves = sum(own["alpha"][at] @ place for own, at, place in self.terms(theta))
        means, own = np.split(theta["beta"], [3 * len(self.families)])
        values = [
            design @ means + (functions[self.row] * curves[self.subject]).sum(axis=1)
            for design, functions in zip(self.designs, self.functions, strict=True)
        ]
        associations = theta["association"].reshape(self.n_causes, -1)
        return own.reshape(-1, 3) @ self.design.T + associations @ values

    def hazard(self, rows):
        return super().hazard(rows).with_features(self.designs, self.functions, ASSOCIATION_SD)

    def simulate(self, theta, rng):
        ys, problem = super().simulate(theta, rng)
        responses = tuple(replace(own, enough=np.inf) for own in problem.responses)
        return ys, replace(problem, responses=responses)


MIXED = [fdmix.Gaussian(), fdmix.Binary()]
MODELS = {
    "competing": EventModel(
        MIXED, fdmix.Hierarchical(scale=0.5), smooth=True, large=False, n_causes=2
    ),
    "features": FeatureModel(MIXED, fdmix.Hierarchical(scale=0.5), smooth=True, large=False),
    "features in groups": FeatureModel(
        MIXED[:1], n_subjects=6, large=False, levels=(([0, 0, 1, 1, 2, 2], (1,)),), n_causes=2
    ),
    "gibbs alone": EventModel(MIXED, n_steps=0, large=False),
    "shapes": EventModel(MIXED[:1], smooth=True, ties=ONE_CURVE),
    "groups": EventModel(
        MIXED[:1], n_subjects=6, large=False, levels=(([0, 0, 1, 1, 2, 2], (1,)),)
    ),
}


@pytest.mark.parametrize("name", cases(MODELS, "competing"))
def test_the_joint_distribution_is_kept(name):
    assert largest_z(MODELS[name], n_rows=150)[0] < 4.2


@pytest.mark.thorough
def test_it_is_not_kept_if_an_update_is_broken():
    def sabotage(sampler):
        parameters = sampler.places[0].tiles.parameters
        parameters.scale[parameters.association] /= 3

    assert largest_z(MODELS["competing"], n_rows=60, sabotage=sabotage)[0] > 4.2


def test_survival_shifts_a_new_subjects_curve_as_quadrature_says():
    n, design = 9, np.ones((1, 1))
    none, first = np.zeros(0, int), np.zeros(1, int)
    shared = design, first, np.array([-1]), design, first, first
    hazard = Response(
        first, np.array([-np.inf]), np.zeros(1), *shared, False, 1, None, first + n, design
    )
    unseen = Response(
        none, none * 1.0, none * 1.0, design, none, np.array([-1]), design, none, first, True
    )
    blocks = ((fdmix.sampler.Part(1),),)
    problem = fdmix.sampler.Problem(1, (unseen, hazard), blocks, fdmix.Priors(), association_sd=1.0)
    theta = {"beta": [0.3, -1.2], "noise_variance": [1.0], "cutpoints": [], "sigma": [[1.0]]}
    draws = {name: np.array([x] * 6000) for name, x in (theta | {"association": [0.7]}).items()}
    alpha = draw_alpha(problem, draws, np.random.SeedSequence(0))[0].ravel()
    x = np.linspace(-7, 7, 1001)
    weights = stats.norm.pdf(x) * stats.norm.sf(-1.2 + 0.7 * (0.3 + x)) ** n
    mean = np.average(x, weights=weights)
    assert alpha.mean() == pytest.approx(mean, abs=0.05)
    assert alpha.var() == pytest.approx(np.average((x - mean) ** 2, weights=weights), rel=0.1)
