import numpy as np
import pytest
from scipy import linalg

import fdmix
from fdmix.sampler import Level, Sampler, draw_alpha, draw_gamma
from fdmix.sampler.packing.groups import nests_of
from fdmix.sampler.tuning import metric
from tests.sampler.geweke import THREE_CURVES, Model, cases, largest_z, moved_to, retuned

GAUSSIAN, BINARY = fdmix.Gaussian(), fdmix.Binary()
HIERARCHICAL = fdmix.Hierarchical(scale=0.7, concentration=2)
TIED = fdmix.Hierarchical(scale=1.0, probit_sd=0.5)
THRESHOLD = 4.4  # with up to 250 statistics, a correct sampler exceeds it once in 300 seeds
SEED = np.random.SeedSequence(1)

CLASS, SCHOOL, WORD = [0, 0, 1, 1, 2, 3, 3, 3], [0, 0, 0, 0, 1, 1, 1, 1], [0, 1, 2, 0, 1, 2, 0, 1]
MODELS = {
    "nested": Model([GAUSSIAN, BINARY], HIERARCHICAL, n_subjects=8, levels=(SCHOOL, CLASS)),
    "crossed": Model([GAUSSIAN, BINARY], HIERARCHICAL, n_subjects=8, levels=(CLASS, WORD)),
    "probits, gamma held": Model(
        [BINARY], TIED, n_subjects=8, beta_sd=3, large=False, levels=(CLASS, WORD)
    ),
    "gibbs steps alone": Model(
        [GAUSSIAN], n_subjects=8, n_steps=0, smooth=True, levels=((SCHOOL, (1,)), CLASS, WORD)
    ),
    "probits, own basis": Model(
        [BINARY, fdmix.Ordinal([1, 2, 3])],
        TIED,
        n_subjects=8,
        sizes=(2, 1),
        beta_sd=3,
        levels=((CLASS, (2, 1)), SCHOOL),
    ),
    "shapes and guides": Model(
        [GAUSSIAN, BINARY],
        HIERARCHICAL,
        n_subjects=8,
        sizes=(3, 2),
        levels=((CLASS, (2, 1)), SCHOOL),
        ties=THREE_CURVES,
        guided=True,
    ),
    "shapes, gibbs steps alone": Model(
        [GAUSSIAN], n_subjects=8, n_steps=0, levels=(CLASS, WORD), ties=THREE_CURVES
    ),
    "shared locations": Model(
        [GAUSSIAN, BINARY], n_subjects=36, ragged=False, levels=([k // 2 for k in range(36)],)
    ),
}


@pytest.mark.parametrize("name", cases(MODELS, "nested", "crossed"))
@pytest.mark.slow
def test_sampler_keeps_the_joint_distribution(name):
    z, acceptance = largest_z(MODELS[name], n_rows=200)
    assert z < THRESHOLD
    assert acceptance > 0.3


@pytest.mark.thorough
def test_a_broken_level_is_caught():
    def miscount_groups(sampler):
        own = sampler.structures
        own[2] = own[2]._replace(n_subjects=own[2].n_subjects + 2)

    assert (
        largest_z(MODELS["gibbs steps alone"], n_rows=250, sabotage=miscount_groups)[0] > THRESHOLD
    )


@pytest.mark.parametrize("large", [0, np.inf])
def test_the_trajectories_of_subjects_and_levels_conserve_energy(large, monkeypatch):
    monkeypatch.setattr(metric, "_LARGE", large)
    rng = np.random.default_rng(2)
    groups = list(np.arange(60) // 3), (list(np.arange(60) % 7), (2, 1))
    options = {"levels": groups, "ties": THREE_CURVES, "guided": True}
    model = Model([GAUSSIAN, BINARY], TIED, n_subjects=60, sizes=(3, 2), **options)
    sampler = Sampler(model.simulate(model.prior_draw(rng), rng)[1], tune=100)
    state, _ = sampler.advance(sampler.start(SEED), 99)
    # A wrong gradient's error would not shrink with the step.
    after, _ = sampler._run(retuned(state, step_size=[0.005], n_steps=[200.0]), 109, 1, keep=False)
    # Steps adapt upwards as far as they can only if nearly every trajectory is accepted.
    gains = 1.5 * (np.arange(state.tuning.n_adapted[0], after.tuning.n_adapted[0]) + 3.0) ** -0.75
    for tuning in (own.tuning for own in (after, *after.levels)):
        assert np.log(tuning.step_size / 0.005) / gains.sum() > 0.2 - 0.005


def dense_posterior(model, theta, problem, known):
    """Return the mean and covariance of beta, alpha and each gamma, given the `known` ones."""
    terms = list(model.terms(theta))
    priors = [model.beta_sd**2 * np.eye(len(theta["beta"]))]
    priors += [np.kron(np.eye(len(x["alpha"])), x["root"] @ x["root"].T) for x, _, _ in terms]
    precision, linear = np.linalg.inv(linalg.block_diag(*priors)), 0
    for p, response in enumerate(problem.responses):
        psi = response.basis[response.basis_row] @ np.eye(model.n_columns)[response.basis_columns]
        columns = [np.kron(np.eye(len(problem.responses))[p], response.design)]
        for own, group, place in terms:
            who = np.eye(len(own["alpha"]))[group[response.subject]]
            columns.append((who[:, :, None] * (psi @ place.T)[:, None]).reshape(len(psi), -1))
        rows = np.hstack(columns)
        precision = precision + rows.T @ rows / theta["noise_variance"][p]
        linear = linear + rows.T @ response.lower / theta["noise_variance"][p]
    truth = np.concatenate([theta["beta"], *(own["alpha"].ravel() for own, _, _ in terms)])
    free = ~known(len(truth))
    covariance = np.linalg.inv(precision[np.ix_(free, free)])
    return covariance @ (linear[free] - precision[np.ix_(free, ~free)] @ truth[~free]), covariance


def assert_follows(draws, mean, covariance, effective):
    white = (draws - mean) @ np.linalg.cholesky(np.linalg.inv(covariance))
    assert np.abs(white.mean(axis=0)).max() < 4.5 / np.sqrt(effective)
    assert np.abs(np.cov(white.T) - np.eye(len(mean))).max() < 5 * np.sqrt(2 / effective)


DESIGNS = {"nested": ((SCHOOL, (1, 1)), CLASS), "crossed": (CLASS, (WORD, (2, 1)), SCHOOL)}


@pytest.mark.parametrize("design", DESIGNS)
def test_coefficients_and_curves_follow_the_dense_posterior(design):
    """So sharp a prior holds the variances, and all the rest is one normal distribution."""
    rng = np.random.default_rng(3)
    model = Model(
        [GAUSSIAN] * 2, fdmix.InverseWishart(1e8, 5e7), n_subjects=8, levels=DESIGNS[design]
    )
    theta = model.prior_draw(rng) | {"noise_variance": np.full(2, 0.3)}
    model.priors = fdmix.Priors(beta_sd=0.7, noise=(1e8, 3e7), covariance=model.covariance)
    problem = model.simulate(theta, rng)[1]
    sampler = Sampler(problem, tune=0, thin=1 if design == "nested" else 4)
    state = retuned(moved_to(sampler.start(SEED), sampler, theta), n_steps=[0.0])
    draws = sampler.advance(state, 4000)[1]
    names = ["beta", "alpha", *(f"gamma_{level.name}" for level in problem.levels)]
    flat = np.hstack([draws[name].reshape(4000, -1) for name in names])
    expected = dense_posterior(model, theta, problem, lambda n: np.zeros(n, bool))
    assert_follows(flat, *expected, 4000 if design == "nested" else 2000)


@pytest.mark.parametrize("design", DESIGNS)
def test_new_groups_follow_the_dense_posterior_given_the_known_ones(design):
    rng, n = np.random.default_rng(4), 4000
    model = Model([GAUSSIAN] * 2, n_subjects=8, levels=DESIGNS[design])
    theta = model.prior_draw(rng)
    problem = model.simulate(theta, rng)[1]
    given = {name: theta[name] for name in ("beta", "noise_variance", "cutpoints")}
    given["sigma"] = theta["root"] @ theta["root"].T
    known = [np.ones(6, bool), np.zeros(theta["alpha"].size, bool)]
    for own, level in zip(theta["levels"], problem.levels, strict=True):
        given[f"sigma_{level.name}"] = own["root"] @ own["root"].T
        given[f"gamma_{level.name}"] = own["alpha"][:1]
        known.append(np.arange(own["alpha"].size) < len(own["root"]))
    given = {name: np.repeat(values[None], n, axis=0) for name, values in given.items()}
    gamma = draw_gamma(problem, given, SEED)
    alpha = draw_alpha(problem, given | gamma, np.random.SeedSequence(2))[0]
    flat = np.hstack([x.reshape(n, -1) for x in (alpha, *(own[:, 1:] for own in gamma.values()))])
    expected = dense_posterior(model, theta, problem, lambda _: np.concatenate(known))
    assert_follows(flat, *expected, n if design == "nested" else n / 2)


def test_a_level_within_two_crossed_ones_is_integrated_out_with_each():
    speaker, word = np.arange(24) // 8, np.arange(24) // 2 % 4
    codes = speaker, word, 4 * speaker + word
    levels = [Level(own, own.max() + 1, ()) for own in codes]
    assert nests_of(levels) == [[2, 0], [2, 1]]
