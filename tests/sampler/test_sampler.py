import dataclasses

import numpy as np
import pytest
from scipy import stats

import fdmix
from fdmix.model import Settings, build_model
from fdmix.sampler import Sampler, draw_alpha
from fdmix.sampler.packing import layouts, lookups
from fdmix.sampler.tuning import metric
from tests.sampler.geweke import Model, retuned

GAUSSIAN, BINARY = fdmix.Gaussian(), fdmix.Binary()
FAMILIES = [GAUSSIAN, BINARY, fdmix.Ordinal([1, 2, 3]), fdmix.Count(), fdmix.Censored(0.0)]
WIDE = fdmix.InverseWishart(30, 9)
SEED = np.random.SeedSequence(1)


def example(families, **options):
    model, rng = Model(families, **options), np.random.default_rng(3)
    theta = model.prior_draw(rng)
    return model, theta, *model.simulate(theta, rng)


def repeated(theta, n):
    values = theta | {"sigma": theta["root"] @ theta["root"].T}
    return {
        name: np.repeat(value[None], n, axis=0)
        for name, value in values.items()
        if name != "levels"
    }


def dense(response, subject, n_basis):
    """Return one subject's design, basis and observations."""
    own = response.subject == subject
    basis = np.zeros((own.sum(), n_basis))
    basis[:, response.basis_columns] = response.basis[response.basis_row[own]]
    return response.design[response.design_row[own]], basis, response.lower[own]


@pytest.mark.parametrize("stored", [False, True])
def test_draws_do_not_depend_on_how_iterations_are_split(stored):
    problem = example(FAMILIES, covariance=WIDE, n_subjects=20, smooth=True)[-1]
    sampler = Sampler(dataclasses.replace(problem, priors=fdmix.Priors()), tune=60)
    start = sampler.start(SEED)
    whole = sampler.advance(start, 90)[1]
    state, blocks = start, []
    for n in (1, 7, 13, 38, 2, 29):
        state, block = sampler.advance(
            sampler.restore(sampler.store(state)) if stored else state, n
        )
        blocks.append(block)
    for name, values in whole.items():
        np.testing.assert_array_equal(np.concatenate([block[name] for block in blocks]), values)


def test_a_stored_state_has_no_trace_of_the_packing(monkeypatch):
    """So a sampler that packs the same subjects in another way goes on from it, as well tuned."""
    data = fdmix.simulate(40, seed=1).isel(t=slice(None, None, 4))
    data["y"][::3, :, 2] = np.nan
    problem = build_model(data, Settings(mean="t"))[2]
    first = Sampler(problem, tune=100)
    state, draws = first.advance(first.start(SEED), 101)
    stored = first.store(state)
    np.testing.assert_array_equal(stored["alpha"], draws["alpha"][0])
    np.testing.assert_allclose(stored["root"] @ stored["root"].T, draws["sigma"][0], atol=1e-12)
    monkeypatch.setattr(layouts, "_LEAST_SHARING", 1000)
    second = Sampler(problem, tune=100)
    assert (first.places.position != second.places.position).any()
    np.testing.assert_equal(second.store(second.restore(stored)), stored)
    assert second.advance(second.restore(stored), 40)[1]["acceptance_rate"].mean() > 0.6


def test_a_diverged_trajectory_leaves_no_trace():
    sampler = Sampler(example([BINARY], n_subjects=20)[-1], tune=0)
    state = sampler.start(SEED)
    wild = retuned(state, subject_metric=state.tuning.subject_metric * np.float32(1e30))
    whole, first = sampler.advance(wild, 2)[1], sampler.advance(wild, 1)[0]
    assert not whole["acceptance_rate"].any()
    for name, values in sampler.advance(first, 1)[1].items():
        np.testing.assert_array_equal(values, whole[name][1:])


@pytest.mark.parametrize("largest", [metric._LARGEST_GROUP, 12])
@pytest.mark.parametrize("covariance", [WIDE, fdmix.Hierarchical()])
def test_short_steps_conserve_energy(covariance, largest, monkeypatch):
    """A wrong gradient would lose energy along a trajectory, however short its steps."""
    monkeypatch.setattr(metric, "_LARGEST_GROUP", largest)
    problem = example(FAMILIES, covariance=WIDE, n_subjects=30, smooth=True)[-1]
    priors = dataclasses.replace(problem.priors, covariance=covariance)
    sampler = Sampler(dataclasses.replace(problem, priors=priors), tune=100)
    state, _ = sampler.advance(sampler.start(SEED), 100)
    assert state.tuning.step_size > 0.2
    assert acceptance_of_short_steps(sampler, state) > 0.995


def acceptance_of_short_steps(sampler, state):
    state = retuned(state, step_size=[0.02], n_steps=[50.0])
    return sampler.advance(state, 10)[1]["acceptance_rate"].mean()


@pytest.mark.parametrize("n", [0, 2])
def test_links_regressions_and_the_probits_prior_conserve_energy(n):
    covariance, sizes = fdmix.Hierarchical(probit_sd=0.3), (3, 2, 1, 1)[: 3 + n // 2]
    options = {"covariance": covariance, "n_subjects": 30, "sizes": sizes, "n_regressions": n}
    problem = example(FAMILIES[: len(sizes)], **options)[-1]
    sampler = Sampler(problem, tune=100)
    state, _ = sampler.advance(sampler.start(SEED), 100)
    assert acceptance_of_short_steps(sampler, state) > 0.995


@pytest.mark.parametrize("options", [{}, {"joint": False}, {"subject_intercept": True}], ids=str)
def test_bases_wider_than_the_lanes_conserve_energy(options):
    data = fdmix.simulate(40, seed=1).isel(t=slice(None, None, 2))
    data["age"] = ("subject", np.random.default_rng(0).normal(size=40))
    basis = {"continuous": fdmix.BSpline(11), "binary": fdmix.BSpline(8)}
    sampler = Sampler(
        build_model(data, Settings(mean="age + s(t)", basis=basis, **options))[2], tune=60
    )
    state, _ = sampler.advance(sampler.start(SEED), 60)
    assert state.tuning.step_size > 0.2
    assert acceptance_of_short_steps(sampler, state) > 0.995


@pytest.mark.parametrize("ragged", [True, False])
def test_gaussian_subjects_match_the_closed_form(ragged):
    _, theta, _, problem = example([GAUSSIAN, GAUSSIAN], n_subjects=37, ragged=ragged)
    alpha, mean = draw_alpha(problem, repeated(theta, 2000), SEED)
    whitened = []
    for i in range(problem.n_subjects):
        precision, linear = np.linalg.inv(theta["root"] @ theta["root"].T), 0
        for p, response in enumerate(problem.responses):
            design, basis, y = dense(response, i, 4)
            precision += basis.T @ basis / theta["noise_variance"][p]
            linear += (
                basis.T
                @ (y - design @ theta["beta"][3 * p : 3 * p + 3])
                / theta["noise_variance"][p]
            )
        np.testing.assert_allclose(mean[0, i], np.linalg.solve(precision, linear), atol=1e-9)
        whitened.append((alpha[:, i] - mean[:, i]) @ np.linalg.cholesky(precision))
    np.testing.assert_allclose(
        np.cov(np.vstack(whitened).T), np.eye(4), atol=4 * (2 / 74000) ** 0.5
    )


@pytest.mark.parametrize("family", FAMILIES[1:], ids=repr)
def test_latent_subjects_match_quadrature(family):
    model, theta, (y,), problem = example([family], n_subjects=5)
    alpha = draw_alpha(problem, repeated(theta, 4000), SEED)[0]
    ((_, _, sd, context),) = model.responses(theta)
    z = np.stack(np.meshgrid(*[np.linspace(-6, 6, 121)] * 2), axis=-1).reshape(-1, 2)
    nodes = z @ theta["root"].T
    for i in range(5):
        design, basis, _ = dense(problem.responses[0], i, 2)
        means, own = design @ theta["beta"] + nodes @ basis.T, problem.responses[0].subject == i
        log_weights = family.log_likelihood(y[own], means, sd, context).sum(axis=1)
        weights = np.exp(log_weights - (z**2).sum(axis=1) / 2)
        error = stats.sem(alpha[:, i].reshape(40, 100, 2).mean(axis=1))
        assert (abs(alpha[:, i].mean(axis=0) - weights @ nodes / weights.sum()) < 4.5 * error).all()


def test_shared_and_compressed_layouts_give_the_plain_draws(monkeypatch):
    data = fdmix.simulate(33, seed=1).sel(response=["continuous"])
    data["y"][:32, :, 5] = np.nan  # one odd subject, so that neither run repeats Sigma's update
    data["age"] = ("subject", np.random.default_rng(0).normal(size=33))
    settings = Settings(mean="age + t", basis=fdmix.Polynomial(2))
    problem = build_model(data, settings)[2]

    def draws():
        sampler = Sampler(problem, tune=0)
        return sampler.tiles, sampler.advance(sampler.start(SEED), 3)[1]

    fast_tiles, fast = draws()
    monkeypatch.setattr(layouts, "_LEAST_SHARING", 1000)
    monkeypatch.setattr(
        layouts, "_compress", lambda rows, factor, y: layouts.Rows(rows, factor, y, y)
    )
    plain_tiles, plain = draws()
    assert len(plain_tiles.value) > 10 * len(fast_tiles.value)
    for name in ("beta", "sigma", "alpha", "noise_variance"):
        np.testing.assert_allclose(fast[name], plain[name], atol=1e-3)


@pytest.mark.parametrize("mean", ["age + s(t)", "old*s(t)"])
def test_offsets_that_are_looked_up_give_the_plain_draws(mean, monkeypatch):
    rng, data = np.random.default_rng(0), fdmix.simulate(45, seed=1)
    data["y"] = data["y"].where(rng.random(data["y"].shape) < 0.6)
    data["age"] = ("subject", rng.normal(size=45))
    settings = Settings(mean=mean, basis=fdmix.BSpline(12))
    problem = build_model(data.assign(old=data["age"] > 0), settings)[2]

    def draws():
        sampler = Sampler(problem, tune=0)
        return len(sampler.tiles.lookup), sampler.advance(
            retuned(sampler.start(SEED), step_size=[0.05]), 2
        )[1]

    n_looked_up, fast = draws()
    monkeypatch.setattr(lookups, "_recurring", lambda response: None)
    none, plain = draws()
    assert n_looked_up > none == 0
    assert plain["acceptance_rate"].min() > 0.5
    for name in ("beta", "sigma", "alpha", "acceptance_rate"):
        np.testing.assert_allclose(fast[name], plain[name], atol=1e-3)


def test_a_numerical_failure_names_the_sweep():
    sampler = Sampler(example([GAUSSIAN])[-1], tune=0)
    state, _ = sampler.advance(sampler.start(SEED), 4)
    with pytest.raises(fdmix.SamplingError, match=r"sweep 5.*likely cause"):
        sampler.advance(state._replace(chain=state.chain._replace(root=0 * state.chain.root)), 3)


def test_fingerprint_follows_data_priors_and_settings():
    problem = example([GAUSSIAN])[-1]
    shifted = dataclasses.replace(problem.responses[0], design=problem.responses[0].design + 1e-9)
    samplers = [
        Sampler(problem, tune=1),
        Sampler(problem, tune=2),
        Sampler(dataclasses.replace(problem, priors=fdmix.Priors()), tune=1),
        Sampler(dataclasses.replace(problem, responses=(shifted,)), tune=1),
    ]
    assert len({sampler.fingerprint() for sampler in samplers}) == 4
    assert Sampler(example([GAUSSIAN])[-1], tune=1).fingerprint() == samplers[0].fingerprint()
