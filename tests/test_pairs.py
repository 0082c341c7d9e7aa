"""Every pair of options works together, or is refused by name before sampling."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import fdmix
from fdmix import fitting
from fdmix.families import Context
from tests.results.fits import quick_fit

pytestmark = pytest.mark.filterwarnings("ignore::fdmix.FdmixWarning")
FAMILIES = {
    "gaussian": fdmix.Gaussian(),
    "binary": fdmix.Binary(),
    "ordinal": fdmix.Ordinal([1, 2, 3]),
    "count": fdmix.Count("sqrt"),
    "censored": fdmix.Censored(0),
    "logit": fdmix.Ordinal([1, 2, 3], link="logit"),
    "zeros": fdmix.NegativeBinomial(),
    "noise": fdmix.StudentT(),
}
BASES = {
    "default": None,
    "splines": fdmix.BSpline(4),
    "fourier": fdmix.Fourier(3),
    "line": fdmix.Polynomial(1),
    "fpca": fdmix.FPCA(n_components=2),
}
GROUPS = {"none": None, "one": "ward", "nested": "site/ward", "crossed": ["ward", "rater"]}
PRIORS = {
    "default": None,
    "paper": fdmix.Priors.paper(),
    "wishart": fdmix.Priors(covariance=fdmix.InverseWishart()),
}
OPTIONS = {
    "family": list(FAMILIES),
    "basis": list(BASES),
    "groups": list(GROUPS),
    "scheduler": ["synchronous", "threads", "processes", "cluster"],
    "stored": ["memory", "archive", "checkpoint"],
    "layout": ["grid", "ragged"],
    "event": [False, "value", "slope"],
    "slopes": [False, True],
    "domain": ["shared", "own"],
    "scalar": [False, True],
    "surface": [False, True],
    "ess": [None, 10],
    "joint": [True, False],
    "covariance": ["unstructured", "diagonal"],
    "priors": list(PRIORS),
    "standardize": [True, False],
    "keep_alpha": [True, False],
}
REFUSED = {
    (("scalar", True), ("covariance", "diagonal")): "'diagonal' would leave the Scalar",
    (("basis", "fourier"), ("surface", True)): "surface, Fourier.*which axis",
}
for _event in ("event", "value"), ("event", "slope"):
    REFUSED[_event, ("surface", True)] = "event needs t to be time.*surfaces"
    REFUSED[_event, ("scalar", True)] = "event's hazard.*'score' is a Scalar"
    REFUSED[("basis", "fpca"), _event] = "event needs.*FPCA"


def pairs_in(case):
    return set(itertools.combinations(case.items(), 2))


def covering_cases():
    """Return few cases that hold every pair but the refused ones, by a seeded greedy search."""
    rng, cases = np.random.default_rng(0), []
    drawn = ({k: own[rng.integers(len(own))] for k, own in OPTIONS.items()} for _ in range(4000))
    allowed = [(case, own) for case in drawn if not (own := pairs_in(case)) & REFUSED.keys()]
    left = set().union(*(own for _, own in allowed))
    while left:
        case, own = max(allowed, key=lambda item: len(item[1] & left))
        cases.append(case)
        left -= own
    return cases


CASES = covering_cases()


def dataset(case):
    n = 40 if case["priors"] == "paper" else 24  # which needs more subjects than functions
    rng, family = np.random.default_rng(1), FAMILIES[case["family"]]
    x, z = np.mgrid[0:1:5j, 0:1:4j].reshape(2, -1) if case["surface"] else np.mgrid[0:1:8j, 0:1]
    subject, x, z = (own.ravel() for own in np.broadcast_arrays(np.c_[:n], x.ravel(), z.ravel()))
    level, slope, luck = rng.normal(size=(3, n))[:, subject]
    curve, context = 1 + level + slope * (x + z - 1), Context(np.array([0.0, 1.5]))
    context = context if family.n_cutpoints > 1 else Context(np.array([0.5]))
    table = pd.DataFrame({"id": subject, "x": x, "z": z, "arm": subject % 2})
    table = table.assign(site=subject // 8, ward=subject // 4, rater=subject % 5)
    table["first"] = family.observe(
        rng.normal(curve, 0.3 if case["family"] == "zeros" else 1), context
    )
    table["second"] = np.where(x < 0.8, rng.normal(curve, 0.5), np.nan)
    table["score"] = family.observe(1 + level + luck, context)
    table["end"], table["death"] = np.clip(1 + luck / 2, 0.3, 1.1), luck < 0.2
    responses = {"first": family, "second": "gaussian"}
    responses |= {"score": fdmix.Scalar(family)} if case["scalar"] else {}
    table = table[table["x"] <= table["end"]] if case["event"] else table
    t = ["x", "z"] if case["surface"] else "x"
    return fdmix.from_dataframe(
        table, subject="id", t=t, responses=responses, layout=case["layout"]
    )


def model(case):
    follows = {"second": ["value", case["event"]]}
    event = fdmix.Event("end", "death", stretches=4, follows=follows) if case["event"] else None
    groups = GROUPS[case["groups"]]
    if groups and case["priors"] == "paper":
        groups = dict.fromkeys(np.atleast_1d(groups).tolist(), fdmix.Polynomial(0))
    return {
        "mean": "arm + s(t, df=4)",
        "groups": groups,
        "basis": BASES[case["basis"]],
        "priors": PRIORS[case["priors"]],
        "event": event,
        "slopes": {"ward" if groups else "subject": "arm"} if case["slopes"] else None,
        "noise": {"first": "arm + x", "second": "arm"} if case["family"] == "noise" else None,
        "zeros": "arm" if case["family"] == "zeros" else None,
    } | {x: case[x] for x in ("domain", "ess", "joint", "covariance", "standardize", "keep_alpha")}


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with (
        LocalCluster(n_workers=1, processes=False, **options) as cluster,
        Client(cluster, set_as_default=False) as own,
    ):
        yield own


def test_the_cases_and_the_refusals_hold_every_pair():
    values = [[(name, value) for value in own] for name, own in OPTIONS.items()]
    every = {x for two in itertools.combinations(values, 2) for x in itertools.product(*two)}
    assert set(REFUSED).union(*map(pairs_in, CASES)) == every


def named(number, case):
    marks = [pytest.mark.thorough] if case["scheduler"] == "processes" or number % 2 else []
    return pytest.param(case, id="-".join(map(str, case.values())), marks=marks)


@pytest.mark.parametrize("case", [named(*own) for own in enumerate(CASES)])
@pytest.mark.slow
def test_a_pair_works(case, request, tmp_path):
    data, scheduler = dataset(case), case["scheduler"]
    scheduler = request.getfixturevalue("client") if scheduler == "cluster" else scheduler
    checkpoint = tmp_path / "run" if case["stored"] == "checkpoint" else None
    fit = quick_fit(data, **model(case), scheduler=scheduler, checkpoint=checkpoint)
    if case["stored"] == "archive":
        fit.to_netcdf(tmp_path / "fit.nc")
        fit = fdmix.open_fit(tmp_path / "fit.nc")
    plain = quick_fit(data, **model(case), scheduler="synchronous")
    xr.testing.assert_identical(fit.posterior, plain.posterior)
    xr.testing.assert_identical(fit.contrast("arm"), plain.contrast("arm"))
    predicted = fit.predict(data)["estimate"]
    seen = data["y"].notnull().values
    assert np.isfinite(predicted.values[seen]).all()
    arrays = predicted, fit.predict()["estimate"], data["y"]
    for p, least in enumerate([0.5, 0.7]):
        as_new, estimate, y = (own.values[:, p][seen[:, p]] for own in arrays)
        assert np.corrcoef(as_new, y)[0, 1] > least
        assert abs(estimate.mean() - y.mean()) < 0.15 * y.std()
        assert np.std(y - estimate) < 0.9 * y.std()
    assert bool(fit.mean().isnull().any()) == (case["domain"] == "own")


@pytest.mark.parametrize("pair", REFUSED, ids=str)
def test_a_pair_without_meaning_is_refused_before_sampling(pair, monkeypatch):
    monkeypatch.setattr(fitting.Placing, "sampler", None)
    case = {name: own[0] for name, own in OPTIONS.items()} | dict(pair)
    with pytest.raises(ValueError, match=REFUSED[pair]):
        quick_fit(dataset(case), **model(case))
