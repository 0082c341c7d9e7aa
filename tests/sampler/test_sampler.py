import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fdmix
from fdmix.model import Settings, build_model
from fdmix.sampler import Sampler, draw_alpha
from fdmix.sampler.packing import layouts, profiles, rows
from fdmix.sampler.tuning import metric
from tests.sampler.geweke import Model, retuned, with_metric
from tests.sampler.test_event import EventModel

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
    assert (first.places[0].position != second.places[0].position).any()
    np.testing.assert_equal(second.store(second.restore(stored)), stored)
    assert second.advance(second.restore(stored), 40)[1]["acceptance_rate"].mean() > 0.6


def test_a_diverged_trajectory_leaves_no_trace():
    sampler = Sampler(example([BINARY], n_subjects=20)[-1], tune=0)
    state = sampler.start(SEED)
    wild = with_metric(state, subjects=state.tuning.metric.subjects * np.float32(2.0**100))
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


SHORTCUTS = {
    "shared layouts": (layouts, "_LEAST_SHARING", 1000),
    "profiles": (profiles, "_TOLERANCE", 0),
    "grids": (rows, "_LEAST_FILL", 2),
    "offsets": (
        rows,
        "common_profiles",
        lambda response, plan, *_: np.zeros_like(plan.by_location),
    ),
    "blocks": (layouts, "_LEAST_BLOCK", 10**9),
}


@pytest.mark.parametrize("mean", ["age*t", "old*s(t)", "age + s(t)"])
@pytest.mark.parametrize("seen", [1, 0.7, 0.3])
def test_no_shortcut_of_the_packing_changes_a_draw(mean, seen, monkeypatch):
    rng, data = np.random.default_rng(0), fdmix.simulate(150, seed=1)
    order = rng.random(data["y"].shape).argsort(axis=-1)  # as many of each, so that none moves
    data["y"] = data["y"].where(order < seen * data.sizes["t"])
    data["age"], data["clinic"] = ("subject", rng.normal(size=150)), data["subject"] // 7
    settings = Settings(mean=mean, groups="clinic", basis=fdmix.BSpline(5))
    problem = build_model(data.assign(old=data["age"] > 0), settings)[2]

    def draws():
        sampler = Sampler(problem, tune=0)
        return sampler.advance(retuned(sampler.start(SEED), step_size=[0.05]), 2)[1]

    fast = draws()
    assert fast["acceptance_rate"].min() > 0.5
    for name, patch in SHORTCUTS.items():
        if seen != 0.7 or name not in ("grids", "profiles"):  # a grid's gaps take random numbers
            monkeypatch.setattr(*patch)
    plain = draws()
    for name in ("beta", "sigma", "alpha", "gamma_clinic", "noise_variance", "acceptance_rate"):
        np.testing.assert_allclose(fast[name], plain[name], atol=2e-3)


@pytest.mark.parametrize("scattered", [False, True])
def test_a_covariate_times_a_function_of_t_adds_no_profile(scattered):
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(40), 12)
    t = rng.random(len(subject)) if scattered else np.tile(np.linspace(0, 1, 12), 40)
    table = pd.DataFrame({"id": subject, "t": t, "y": rng.normal(size=len(t))})
    table = table.assign(age=rng.normal(50, 9, 40)[subject], arm=np.array(list("abc"))[subject % 3])
    data = fdmix.from_dataframe(table, subject="id", t="t", responses={"y": "gaussian"})
    problem = build_model(data, Settings(mean="(arm + age)*s(t, df=7)"))[2]
    means, (response,) = profiles.designs_of(problem), problem.responses
    design = np.zeros((len(t), response.design.shape[1]))
    for column, profile, covariate, scale in zip(*means.products, strict=True):
        values = means.values[0][response.design_row, profile]
        design[:, column] += scale * means.covariates[response.subject, covariate] * values
    np.testing.assert_allclose(design, response.design[response.design_row], atol=1e-7)
    assert (design.shape[1], len(means.owner)) == (32, 8)


@pytest.mark.parametrize("kind", ["nested", "crossed", "event"])
def test_the_number_of_threads_changes_no_draw(kind, monkeypatch):
    monkeypatch.setattr(layouts, "_LEAST_BLOCK", 1)
    monkeypatch.setattr(layouts, "_LEAST_PER_SUM", 1)
    monkeypatch.setattr(metric, "_LARGE", 0 if kind == "crossed" else np.inf)
    each, rng = np.arange(200), np.random.default_rng(3)
    levels = list(each // 3), list(each % 40 if kind == "crossed" else each // 12)
    options = {"n_subjects": 200, "smooth": True, "levels": levels}
    model = (EventModel if kind == "event" else Model)(
        FAMILIES[:3], fdmix.Hierarchical(), **options
    )
    sampler = Sampler(model.simulate(model.prior_draw(rng), rng)[1], tune=20)
    assert all(len(places.tiles.layouts.first_tile) > 2 for places in sampler.places)
    one, *others = (sampler.advance(sampler.start(SEED), 30, n)[1] for n in (1, 2, 5))
    for draws in others:
        np.testing.assert_equal(draws, one)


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
