"""Small cohorts, and shards without a cluster."""

import pickle
from itertools import pairwise

import numpy as np
import xarray as xr

import fdmix
from fdmix.families import Context
from fdmix.sampler import Shard, outline

FAMILIES = {
    "gaussian": fdmix.Gaussian(),
    "binary": fdmix.Binary(),
    "ordinal": fdmix.Ordinal([1, 2, 3, 4]),
    "censored": fdmix.Censored(lower=-1.5),
    "count": fdmix.Count("sqrt"),
    "logit": fdmix.Binary(link="logit"),
    "negative": fdmix.NegativeBinomial(),
    "student": fdmix.StudentT(),
}


def arrays(*names, n=90, width=20, gaps=0.1, size=1.0, seed=0):
    """Return days within people and sites, crossed with devices, with a response of each family."""
    rng, t, day = np.random.default_rng(seed), np.linspace(0, 1, width), np.arange(n)
    person, shapes = day // 3, np.array([t**0, np.cos(np.pi * t), np.sin(np.pi * t)])
    age, arm = rng.normal(50, 10, n)[person], np.array(["drug", "sham"])[person % 2]
    own = (rng.normal(size=(n, 3))[person] + rng.normal(size=(n, 3))) * [0.6, 0.4, 0.3] @ shapes
    curves = size * own + np.sin(4 * t) + np.outer(arm == "drug", t) + (age[:, None] - 50) / 30
    variables = {"age": ("day", age), "arm": ("day", arm), "person": ("day", person)}
    variables |= {"site": ("day", person // 6), "device": ("day", day % 7)}
    variables["light"] = ("day", "minute"), rng.normal(size=curves.shape)
    variables["end"] = "day", np.clip(rng.exponential(2 * np.exp(-own[:, 0])), 0.2, 1)
    variables["died"] = "day", variables["end"][1] < 1
    for name in names:
        family = FAMILIES[name]
        context = Context(np.arange(max(family.n_cutpoints, 1), dtype=float))
        y = family.observe(rng.normal(curves, 0.3 if name == "negative" else 1), context) * 1.0
        variables[name] = ("day", "minute"), np.where(rng.random(y.shape) < gaps, np.nan, y)
    return xr.Dataset(variables, {"day": day, "minute": t})


def read(ds, **options):
    responses = {name: own for name, own in FAMILIES.items() if name in ds}
    return fdmix.from_xarray(ds, subject="day", t="minute", **{"responses": responses} | options)


def short_fit(data, *mean, **options):
    options = {"draws": 6, "tune": 15, "chains": 2, "seed": 1, "progress": False} | options
    return fdmix.fit(data, *mean, **{"basis": fdmix.BSpline(5)} | options)


class LocalFleet:
    """Shards in this process, which share no memory with the leader."""

    def __init__(self, slabs, edges, threads=1):
        self.edges, self.outlines = edges, copied([outline(own) for own in slabs])
        self._shards = [Shard(copied(slabs[a:b]), threads) for a, b in pairwise(edges)]

    def call(self, method, arguments):
        pairs = zip(self._shards, copied(arguments), strict=True)
        return copied([getattr(shard, method)(*own) for shard, own in pairs])


def copied(value):
    return pickle.loads(pickle.dumps(value))


DEATH = fdmix.Event("end", "died", stretches=4, later_visits="drop")
# Responses, what changes in the data, and the model.
MODELS = {
    "plain": (["gaussian", "binary"], {}, {"mean": "age + arm*s(t)"}),
    "nested": (
        ["gaussian", "ordinal"],
        {"gaps": 0},
        {"mean": "arm + s(t)", "groups": "site/person"},
    ),
    "crossed": (["censored", "count"], {}, {"mean": "light + t", "groups": ["person", "device"]}),
    "stretched": (["binary"], {"size": 6}, {"mean": "age*t", "groups": "person"}),
    "direct": (["logit", "negative"], {}, {"groups": "person", "zeros": {"negative": "1"}}),
    "sides": (
        ["student"],
        {},
        {"noise": "age + t", "slopes": {"subject": "light"}, "mean": "light"},
    ),
    "event": (["gaussian", "binary"], {}, {"event": DEATH, "groups": "site"}),
    "features": (
        ["gaussian"],
        {},
        {
            "event": fdmix.Event(
                "end", "died", "age", later_visits="drop", follows=["value", "slope"]
            )
        },
    ),
}


def case(name):
    responses, changes, model = MODELS[name]
    return arrays(*responses, **changes), model
