import pytest

import fdmix
from tests.sampler.geweke import THREE_CURVES, Model, cases, largest_z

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
    "latent values held": Model([fdmix.Censored(-0.5, 1.0), fdmix.Count(), BINARY], given=(0, 1)),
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


QUICK = "ordinal", "latent values held", "probits, shared locations", "shapes"


@pytest.mark.parametrize("name", cases(MODELS, *QUICK))
@pytest.mark.slow
def test_sampler_keeps_the_joint_distribution(name):
    z, acceptance = largest_z(MODELS[name])
    assert z < THRESHOLD
    assert acceptance > 0.3  # or the Hamiltonian move would go untested


def double_counts(sampler):
    sampler.places[0].tiles.counts[:] *= 2


def inflate_design(sampler):
    sampler.places[0].tiles.grams.design[:] *= 1.5


def miscount_subjects(sampler):
    (own,) = sampler.structures
    sampler.structures = [own._replace(n_subjects=own.n_subjects + 1)]


def ignore_latent_variance(sampler):
    sampler.structures[0].moments[:] = 0


def weaken_ties(sampler):
    sampler.structures[0].ties.loadings[:] /= 2


def widen_gaps(sampler):
    """Only the trajectory moves the cutpoints."""
    sampler.places[0].tiles.parameters.scale[2:] *= 3


@pytest.mark.parametrize(
    ("name", "sabotage"),
    [
        pytest.param("gibbs steps alone", double_counts, id="noise"),
        pytest.param("gaussian and binary", inflate_design, id="beta"),
        pytest.param("hierarchical", miscount_subjects, id="sigma"),
        pytest.param("probits, gibbs steps alone", ignore_latent_variance, id="probit"),
        pytest.param("shapes, gibbs steps alone", weaken_ties, id="shapes"),
        pytest.param("ordinal", widen_gaps, id="trajectory"),
    ],
)
@pytest.mark.thorough
def test_a_broken_update_is_caught(name, sabotage):
    z, _ = largest_z(MODELS[name], sabotage=sabotage)
    assert z > THRESHOLD
