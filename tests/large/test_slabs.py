"""A study in slabs is the same posterior as the study in one piece."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import fdmix
from benchmarks.common import bulk_ess
from fdmix.data import slabs, validate
from fdmix.model import Settings, build_model
from fdmix.sampler import Sampler, are_alike, totals_in
from fdmix.sampler.packing.tiles import pack
from fdmix.sampler.packing.totals import totals_of
from tests.large.studies import MODELS, LocalFleet, arrays, case, read, short_fit

pytestmark = pytest.mark.filterwarnings("ignore::fdmix.FdmixWarning")
QUICK = ("plain", "nested", "stretched")
CASES = [pytest.param(x, marks=[] if x in QUICK else [pytest.mark.thorough]) for x in MODELS]


def built(ds, **model):
    """Return a study's slabs, and its problem in one piece under the same model."""
    settings = Settings(**{"basis": fdmix.BSpline(5)} | model)
    model, data, study = build_model(validate(read(ds)), settings)
    packed = study.packed()
    packed = packed if are_alike(packed) else study.knowing(totals_in(packed)).packed()
    groups, at_risk = [x.grouping.members(data).group for x in model.levels], None
    if model.event:
        at_risk = model.followed(data, model.courses(data), model.event.outcomes(data, model.axis))
    return (
        study,
        packed,
        model.problem(model.observed(data), data.sizes["subject"], groups, at_risk),
    )


def run(sampler, n, threads=1, steps=1, seed=3):
    state, parts = sampler.start(np.random.SeedSequence(seed)), []
    for _ in range(steps):
        state, draws = sampler.advance(state, n // steps, threads)
        parts.append(draws)
    return {x: np.concatenate([own[x] for own in parts]) for x in draws}, sampler.store(state)


def twelve_chains(problem):
    """Pool their draws, since one chain's mixing depends on the luck of its short tuning."""
    chains = [run(Sampler(problem, tune=80), 580, seed=seed)[0] for seed in range(3, 15)]
    return {name: np.concatenate([own[name] for own in chains]) for name in chains[0]}


@pytest.mark.parametrize(
    "mean", ["age + arm*s(t)", "0 + arm + bs(age, df=4):t", "I(age*t) + light*arm + C(site)", "1"]
)
def test_a_factored_design_is_the_formulas(mean):
    study, packed, whole = built(arrays("gaussian"), mean=mean)
    each = [study.packer.problem(own) for own, _ in slabs.slabs_in(study.data, 16)]
    designs = [x.design_at(np.arange(len(x.subject))) for own in each for x in own.responses]
    (response,) = whole.responses
    assert len(each) == 6
    assert_allclose(np.vstack(designs), response.design[response.design_row], atol=1e-8)
    ours, theirs = totals_in(packed)[0], totals_of(pack(whole))[0]
    for name, value in vars(theirs).items():
        assert_allclose(getattr(ours, name), value, atol=1e-4, err_msg=name)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_slabs_have_the_posterior_of_one_piece(name):
    ds, model = case(name)
    _, packed, whole = built(ds, **model)
    ours, theirs = (twelve_chains(own) for own in (packed, whole))
    names = [x for x in ours if x.startswith(("beta", "sigma", "noise", "cut", "assoc", "family"))]
    one, other = (np.hstack([own[x].reshape(6000, -1) for x in names]) for own in (ours, theirs))
    one, other = (own[:, np.ptp(one, axis=0) > 1e-6] for own in (one, other))
    errors = np.sqrt(one.var(0) / bulk_ess(one) + other.var(0) / bulk_ess(other))
    assert abs((one.mean(0) - other.mean(0)) / errors).max() < 4.5
    # Three chains at a time: a pool shows their disagreement, but follows its unluckiest chain.
    ess = [np.mean([np.median(bulk_ess(x)) for x in np.split(own, 4)]) for own in (one, other)]
    assert ess[0] > 0.6 * ess[1]
    assert np.corrcoef(*(own["alpha"].mean(0).ravel() for own in (ours, theirs)))[0, 1] > 0.97


@pytest.mark.parametrize("name", CASES)
def test_shards_and_threads_change_no_draw(name):
    ds, model = case(name)
    packed = built(ds, **model)[1]
    expected = run(Sampler(packed, tune=24), 30)
    runs = [run(Sampler(packed, tune=24), 30, threads=2, steps=3)]
    for edges, threads in ([0, 6], 1), ([0, 1, 4, 6], 1), ([0, 3, 6], 2):
        fleet = LocalFleet(packed, edges, threads)
        runs.append(run(Sampler(fleet.outlines, tune=24, fleet=fleet), 30, steps=2))
    for own in runs:
        for ours, theirs in zip(own, expected, strict=True):
            assert ours.keys() == theirs.keys()
            for key, values in theirs.items():
                assert_array_equal(ours[key], values, key)


def test_slabs_whose_values_differ_in_kind_are_packed_as_the_study_is():
    ds = arrays("censored", "gaussian")
    ds["censored"][:40] = ds["censored"][:40].clip(-1)
    ds["gaussian"][:32], ds["gaussian"][48:, 3:] = np.nan, np.nan
    study, packed, whole = built(ds)
    assert not are_alike(study.packed())
    assert len({tuple(own.places.tiles.kind) for own in packed}) == 1
    ours, theirs = (run(Sampler(own, tune=60), 260)[0]["noise_variance"] for own in (packed, whole))
    assert_allclose(ours.mean(0), theirs.mean(0), rtol=0.05)


def test_a_binary_cell_takes_a_byte_and_slabs_share_their_rows():
    packed = built(arrays("binary", n=96, width=90, gaps=0), mean="age + s(t)")[1]
    first, *others = (own.places.tiles.rows for own in packed)
    assert first.coded.codes.nbytes == 16 * 90
    assert not first.observed.lower.size
    assert all(own.offsets.value is first.offsets.value for own in others)


@pytest.mark.slow
def test_the_model_is_learned_from_samples_that_miss_no_level_and_no_extreme():
    ds = arrays("gaussian", "ordinal", n=900, gaps=0.3)
    ds["arm"][417], ds["age"][701], ds["light"][333, 7] = "rare", 140, -30
    ds["gaussian"][417, 1:], ds["gaussian"][417, 0], ds["gaussian"][333, 7] = np.nan, 0.5, 0.1
    ds["ordinal"] = ds["ordinal"].clip(1, 3)
    ds["ordinal"][600, 3] = 4
    mean = "arm + center(age) + bs(light, df=4) + s(t)"
    with fdmix.errors.collect_warnings() as found:
        model, _, study = build_model(validate(read(ds)), Settings(mean=mean))
    assert not [own for own in found if "never" in str(own)]
    assert len(study.packed()) == 57
    formula, ages = model.responses[0].formula, ds["age"].where(ds["gaussian"].notnull())
    assert formula.codings_of("arm")[0][1] == ["drug", "rare", "sham"]
    centre = np.ravel([*formula.state["center(age)"].values()])[0]
    assert abs(centre - ages.mean()) < 0.1 * ages.std()


@pytest.mark.slow
def test_every_subject_who_lacks_a_covariate_is_counted():
    ds = arrays("gaussian", n=900)
    ds["age"][[5, 300, 301, 899]] = np.nan
    with pytest.raises(ValueError, match=r"'age' is missing for 4 subjects \(5, 300, 301, 899\)"):
        short_fit(read(ds.chunk(day=100)), "age")
    fit = short_fit(read(ds.chunk(day=100)), "age", missing_covariates="drop")
    assert fit.data.sizes["subject"] == 896


@pytest.mark.parametrize("name", ["direct", "plain"])
@pytest.mark.slow
def test_a_checkpoint_and_an_archive_go_on_as_an_unbroken_run(name, tmp_path, monkeypatch):
    ds, model = case(name)
    whole, advance = short_fit(read(ds), **model), Sampler.advance

    def interrupted(self, state, *arguments):
        if state.iteration > 0:
            raise KeyboardInterrupt
        return advance(self, state, *arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Sampler, "advance", interrupted)
        short_fit(read(ds), **model, checkpoint=tmp_path / "run", scheduler="synchronous")
    resumed = short_fit(read(ds.chunk(day=25)), **model, checkpoint=tmp_path / "run")
    xr.testing.assert_identical(resumed.posterior, whole.posterior)
    short_fit(read(ds.chunk(day=40)), **model, draws=2).to_netcdf(tmp_path / "fit.nc")
    opened = fdmix.open_fit(tmp_path / "fit.nc", chunks={})
    assert opened.data["y"].chunks
    xr.testing.assert_identical(opened.data.compute(), whole.data)
    xr.testing.assert_allclose(opened.extend(4, progress=False).posterior, whole.posterior)
