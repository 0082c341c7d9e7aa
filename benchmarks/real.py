"""Real studies at the default model. Each returns its data, and the arguments of `fdmix.fit`."""

import fdmix
from benchmarks import studies, tables

NHANES = {"activity": "count", "worn": "binary"}


def standard(folder):
    return fdmix.simulate(250, cross_correlation=0.8, seed=1), {}


def pbcseq(folder):
    responses = {"bili": "gaussian", "hepato": "binary"}
    return tables.dataset(tables.pbcseq(), responses), {"mean": "age + s(t)"}


def creighton(folder):
    responses = {"cal": "gaussian", "bop": "binary"}
    return tables.dataset(tables.creighton(folder), responses), {"mean": tables.CREIGHTON_MEAN}


def weather(folder):
    return tables.dataset(tables.weather(), {"humid": "gaussian", "rain": "binary"}), {}


def gaad(folder):
    data = fdmix.add_missingness(tables.dataset(tables.gaad(folder), {"cal": "gaussian"}), "cal")
    return data, {"mean": "age + female + obese + smoker + hba1c_high + s(t)"}


def nhanes(folder):
    table = tables.shared(folder, "nhanes_activity", "subject", "minute")
    return tables.dataset(table, {"active": "binary"}), {}


def dti(folder):
    table = tables.shared(folder, "dti", "scan", "position")
    data = tables.dataset(table, {"cca": "gaussian", "rcst": "gaussian"})
    return data, {"mean": "ms*s(t) + sex", "groups": "person"}


def nhanes_days(folder, responses=NHANES):
    table = tables.shared(folder, "nhanes_days", "subject", "minute")
    data = fdmix.from_dataframe(table, subject=["person", "day"], t="t", responses=responses)
    return data, {"groups": "person"}


def phonetic(folder):
    table = tables.shared(folder, "phonetic", "curve", "t")
    data = tables.dataset(table, {"acoustic": "gaussian", "palate": "gaussian"})
    return data, {"mean": "order*s(t)", "groups": ["speaker", "word"]}


def canadian(folder):
    table = tables.shared(folder, "canadian_weather", "subject", "day")
    return tables.dataset(table, {"temp": "gaussian", "log10precip": "gaussian"}), {}


def lick(folder):
    data = fdmix.from_dataframe(
        tables.whole(folder, "lick.csv"),
        subject=["mouse", "recording", "trial"],
        t="s",
        responses={"photometry": "gaussian", "lick": "binary"},
    )
    return data, {"groups": "mouse/recording"}


def visual_fields(folder):
    data = fdmix.from_dataframe(
        tables.whole(folder, "visual_fields.csv"),
        subject=["patient", "test"],
        t=["x", "y"],
        responses={"sensitivity": fdmix.Censored(0)},
    )
    return data, {"groups": "patient"}


def bikeshare(folder):
    responses = {"casual": "count", "registered": "count"}
    responses |= {"hum": "gaussian", "weathersit": "ordinal"}
    return tables.dataset(tables.bikeshare(folder), responses), {}


def pbcseq_six(folder):
    responses = {"bili": "gaussian", "albumin": "gaussian", "hepato": "binary"}
    responses |= {"spiders": "binary", "edema": "ordinal", "stage": "ordinal"}
    return tables.dataset(tables.pbcseq(), responses), {"mean": "age + s(t)"}


def muscatine(folder):
    return tables.dataset(studies.muscatine(), {"obese": "binary"}), {"mean": "girl + s(t)"}


def _named(*cases):
    return {case.__name__: case for case in cases}


USUAL = _named(standard, pbcseq, creighton, weather, gaad, nhanes)
SLOW = _named(
    dti, nhanes_days, phonetic, canadian, lick, visual_fields, bikeshare, pbcseq_six, muscatine
)
CASES = USUAL | SLOW
