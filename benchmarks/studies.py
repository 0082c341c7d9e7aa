"""Real studies, each with the model that fdmix and its peers in R are given."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from benchmarks import tables
from benchmarks.tables import shared, textbook


@dataclass(frozen=True)
class Study:
    load: Callable  # folder of tables -> long table
    responses: dict
    mean: str


def respiratory(folder=None):
    table = textbook("HSAUR", "respiratory", "subject", "month").query("t > 0")
    return table.assign(
        good=table["status"] == "good",
        treated=table["treatment"] == "treatment",
        male=table["sex"] == "male",
    ).astype({"good": int, "treated": int, "male": int})


def arthritis(folder=None):
    table = textbook("multgee", "arthritis", "id", "time")
    return table.assign(treated=table["trt"] - 1, baseline=table["baseline"].astype(str))


def ohio(folder=None):
    return textbook("geepack", "ohio", "id", "age")


def epil(folder=None):
    table = textbook("MASS", "epil", "subject", "period")
    return table.assign(treated=(table["trt"] == "progabide").astype(int))


def sleepstudy(folder=None):
    return textbook("lme4", "sleepstudy", "Subject", "Days")


def bacteria(folder=None):
    table = textbook("MASS", "bacteria", "ID", "week")
    return table.assign(y=(table["y"] == "y").astype(int), treated=(table["ap"] == "a").astype(int))


def koch(folder=None):
    return textbook("geepack", "koch", "id", "day")


def housing(folder=None):
    return textbook("multgee", "housing", "id", "time")


def schizophrenia(folder=None):
    table = textbook("HSAUR", "schizophrenia2", "subject", "month")
    present = table["disorder"].map({"present": 1, "absent": 0})
    return table.assign(present=present, late=(table["onset"] == "> 20 yrs").astype(int))


def muscatine(folder=None):
    table = textbook("geepack", "muscatine", "id", "age")
    return table.assign(obese=table["numobese"], girl=(table["gender"] == "F").astype(int))


def wagepan(folder=None):
    return textbook("wooldridge", "wagepan", "nr", "year")


def psid(folder=None):
    table = textbook("AER", "PSID7682", "id", "year")
    return table.assign(
        lwage=np.log(table["wage"]), blue=(table["occupation"] == "blue").astype(int)
    )


def dietox(folder=None):
    return textbook("geepack", "dietox", "Pig", "Time")


def health(folder=None):
    """Return the first 1,000 people of the German health registry's panel."""
    table = textbook("COUNT", "rwm5yr", "id", "year")
    table = table[table["subject"] <= np.unique(table["subject"])[999]]
    return table.assign(
        income=np.log(table["hhninc"] + 1), doctor=(table["docvis"] > 0).astype(int)
    )


def newark(folder=None):
    table = tables.weather()
    return table[table["subject"].str.startswith("EWR")]


def first_scans(folder):
    """Return the 55 positions that both tracts have."""
    table = shared(folder, "dti", "person", "position")
    return table[(table["day"] == 0) & (table["t"] <= 55)]


_MIXED = ("gaussian", "binary")
_TWO = ("gaussian", "gaussian")


def _study(load, names, families, mean):
    return Study(load, dict(zip(names.split(), families, strict=True)), mean)


HELD_OUT = {
    "Creighton": _study(tables.creighton, "cal bop", _MIXED, tables.CREIGHTON_MEAN),
    "pbcseq": _study(lambda folder: tables.pbcseq(), "bili hepato", _MIXED, "age + t"),
    "GAAD": _study(tables.gaad, "cal pocket4", _MIXED, "age + smoker + jaw + bs(t, df=10)"),
    "Newark weather": _study(newark, "humid rain", _MIXED, "bs(t, df=6)"),
    "wagepan": _study(wagepan, "lwage union", _MIXED, "educ + black + t"),
    "PSID": _study(psid, "lwage blue", _MIXED, "education + gender + t"),
    "German health": _study(health, "income doctor", _MIXED, "female + age + t"),
    "gait": _study(lambda f: shared(f, "gait", "subject", "t"), "hip knee", _TWO, "bs(t, df=10)"),
    "DTI": _study(first_scans, "cca rcst", _TWO, "ms + bs(t, df=12)"),
    "dietox": _study(dietox, "Weight Feed", _TWO, "Cu + Evit + bs(t, df=4)"),
    "AIDS": _study(
        lambda f: shared(f, "aids", "patient", "month"), "sqrt_cd4", ["gaussian"], "previous + t"
    ),
    "sleepstudy": _study(sleepstudy, "Reaction", ["gaussian"], "t"),
    "respiratory": _study(respiratory, "good", ["binary"], "treated + age + male + centre + t"),
    "ohio": _study(ohio, "resp", ["binary"], "smoke + t"),
}

# The covariates, of which the first is the one reported. fdmix adds s(t), and a peer adds t.
TEXTBOOK = {
    "respiratory": _study(respiratory, "good", ["binary"], "treated + age + male + centre"),
    "arthritis": _study(arthritis, "y", ["ordinal"], "treated + baseline"),
    "ohio": _study(ohio, "resp", ["binary"], "smoke"),
    "epil": _study(epil, "y", ["count"], "treated + lbase + lage"),
    "sleepstudy": _study(sleepstudy, "Reaction", ["gaussian"], ""),
    "bacteria": _study(bacteria, "y", ["binary"], "treated"),
    "koch": _study(koch, "y", ["ordinal"], "trt"),
    "housing": _study(housing, "y", ["ordinal"], "sec"),
    "schizophrenia2": _study(schizophrenia, "present", ["binary"], "late"),
    "muscatine": _study(muscatine, "obese", ["binary"], "girl"),
}
