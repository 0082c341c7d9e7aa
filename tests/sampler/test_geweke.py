import pytest

import fdmix
from tests.sampler.geweke import THREE_CURVES, Model, largest_z

GAUSSIAN, BINARY = fdmix.Gaussian(), fdmix.Binary()
HIERARCHICAL = fdmix.Hierarchical(scale=0.7, concentration=2)
TIED = fdmix.Hierarchical(scale=1.5, probit_sd=0.5)
THRESHOLD = 4.2  # with up to 110 statistics, a correct sampler exceeds it once in 300 seeds

MODELS = {
    "gibbs steps alone": Model([GAUSSIAN, BINARY], n_steps=0),
    "gaussian and binary": Model([GAUSSIAN, BINARY]),
    "shared locations": Model([GAUSSIAN, BINARY], n_subjects=18, ragged=False),
    "ordinal": Model([fdmix.Ordinal([1, 2, 3, 4])]),
    "count": Model([fdmix.Count(), fdmix.Count("sqrt")]),
    "censored": Model([fdmix.Censored(-0.5, 1.0)]),
    "hierarchical": Model([GAUSSIAN, BINARY], HIERARCHICAL),
    "three responses": Model([GAUSSIAN] * 3, HIERARCHICAL, n_subjects=12),
    "hierarchical blocks": Model([BINARY, GAUSSIAN], HIERARCHICAL, joint=False),
    "different bases": Model([GAUSSIAN] * 3, HIERARCHICAL, n_subjects=12, sizes=(3, 2, 1)),
    "regressions": Model(
        [GAUSSIAN, BINARY, GAUSSIAN, GAUSSIAN],
        HIERARCHICAL,
        sizes=(3, 2, 1, 1),
        n_regressions=2,
        large=False,
    ),
    "probits": Model([BINARY, fdmix.Ordinal([1, 2, 3])], TIED, sizes=(2, 1), beta_sd=3),
    "probits, gibbs steps alone": Model([BINARY], TIED, n_steps=0, beta_sd=3, large=False),
    "probits, stretched": Model([BINARY, fdmix.Ordinal([1, 2, 3])], TIED, n_steps=0, smooth=True),
    "probits, shared locations": Model([BINARY], TIED, n_subjects=18, ragged=False, smooth=True),
    "smooth terms, gibbs steps alone": Model([GAUSSIAN], smooth=True, n_steps=0),
    "hierarchical, gibbs steps alone": Model([GAUSSIAN] * 2, HIERARCHICAL, n_steps=0),
    "hierarchical, shared locations": Model(
        [GAUSSIAN, BINARY], HIERARCHICAL, n_subjects=18, ragged=False, sizes=(3, 2)
    ),
    "smooth terms": Model([GAUSSIAN, BINARY], smooth=True),
    "shapes": Model([GAUSSIAN, BINARY], HIERARCHICAL, sizes=(3, 2), ties=THREE_CURVES),
    "shapes, gibbs steps alone": Model([GAUSSIAN], n_steps=0, ties=THREE_CURVES),
    "shapes, stretched": Model([BINARY], TIED, n_steps=0, ties=THREE_CURVES),
    "guides": Model([GAUSSIAN] * 3, HIERARCHICAL, n_subjects=12, sizes=(3, 3, 2), guided=True),
}


@pytest.mark.parametrize("name", MODELS)
def test_sampler_keeps_the_joint_distribution(name):
    z, acceptance = largest_z(MODELS[name])
    assert z < THRESHOLD
    assert acceptance > 0.3  # or the Hamiltonian move would go untested


def tiles_with(**changes):
    def sabotage(sampler):
        broken = {name: change(sampler.tiles) for name, change in changes.items()}
        sampler.tiles = sampler.tiles._replace(**broken)

    return sabotage


def miscount_subjects(sampler):
    sampler.structure = sampler.structure._replace(n_subjects=sampler.structure.n_subjects + 1)


def ignore_latent_variance(sampler):
    sampler.structure = sampler.structure._replace(moments=0 * sampler.structure.moments)


def weaken_ties(sampler):
    sampler.structure.ties.loadings[:] /= 2


def count_all_responses(tiles):
    return tiles.n_noisy * 2


@pytest.mark.parametrize(
    ("name", "sabotage"),
    [
        pytest.param("gibbs steps alone", tiles_with(n_noisy=count_all_responses), id="noise"),
        pytest.param("gaussian and binary", tiles_with(gram=lambda t: 1.5 * t.gram), id="beta"),
        pytest.param("hierarchical", miscount_subjects, id="sigma"),
        pytest.param("probits, gibbs steps alone", ignore_latent_variance, id="probit"),
        pytest.param("shapes, gibbs steps alone", weaken_ties, id="shapes"),
        pytest.param("censored", tiles_with(n_points=lambda t: 5 * t.n_points), id="trajectory"),
    ],
)
@pytest.mark.slow
def test_a_broken_update_is_caught(name, sabotage):
    z, _ = largest_z(MODELS[name], sabotage=sabotage)
    assert z > THRESHOLD
