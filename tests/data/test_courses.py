"""A covariate's value where it was not recorded."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fdmix
from fdmix.data import TimeAxis, covariates_at, learn_courses, validate

DESIGNS = ["grid", "ragged", "scattered"]


def study(design, column):
    """Subjects at t = 0 to 5, of whom 0 leaves after one visit and 1 to 19 after three."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"id": np.repeat(range(40), 6), "visit": np.tile(np.arange(6), 40)})
    rows["t"] = rows.visit + (design == "scattered") * rng.uniform(0, 0.9, 240)
    rows = rows.assign(x=column(rows), g=rng.normal(size=240))
    return rows[rows.visit < np.select([rows.id == 0, rows.id < 20], [1, 3], 6)]


def read(rows, design):
    layout = None if design == "scattered" else design
    return fdmix.from_dataframe(
        rows, subject="id", t="t", responses={"g": "gaussian"}, layout=layout
    )


def lookup(fitted, data, subject, t, categorical=()):
    axis = TimeAxis.of(fitted)
    courses = learn_courses(fitted, ["x"], axis, categorical)
    position = np.full(len(t), data.indexes["subject"].get_loc(subject))
    return covariates_at(validate(data), ["x"], position, t, axis, courses).x.tolist()


HELD = {
    "indicator": (lambda d: 1 * (d.visit >= 3), 0),
    "boolean": (lambda d: d.visit >= 3, 0),
    "label": (lambda d: np.where(d.visit >= 3, "on", "off"), "off"),
    "dose": (lambda d: np.where(d.visit >= 3, 2.5, 0.5), 0.5),
    "stages": (lambda d: 1 + d.visit // 2, 2),
    "window": (lambda d: 1 * d.visit.isin([3, 4]), 0),
}
MOVING = {
    "months": lambda d: 12 * d.t,
    "age": lambda d: 30 + 0.7 * d.id + d.t,
    "countdown": lambda d: 2 * d.id - 365.25 * d.t,
    "square": lambda d: d.t**2,
    "logarithm": lambda d: np.log1p(d.t),
    "dose by time": lambda d: d.id % 3 * d.t,
}
COLUMNS = MOVING | {name: column for name, (column, _) in HELD.items()}
COLUMNS["visit"] = lambda d: "V" + d.visit.astype(str)
COLUMNS["noise"] = lambda d: np.sin(7.7 * d.index**2)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("kind", HELD)
def test_a_subject_who_left_keeps_its_own_last_value(kind, design):
    column, last = HELD[kind]
    data = read(study(design, column), design)
    assert lookup(data, data, 5, [4.0, 5.0]) == [last, last]


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("kind", MOVING)
@pytest.mark.parametrize("subject", [0, 5])
def test_a_covariate_that_moves_with_t_keeps_moving(kind, design, subject):
    data, t = read(study(design, MOVING[kind]), design), np.array([1.0, 4.0, 5.0])
    expected = MOVING[kind](pd.DataFrame({"id": subject, "t": t}))
    assert_allclose(
        lookup(data, data, subject, t),
        expected,
        atol=0.03 if kind in ("square", "logarithm") else 1e-9,
    )


@pytest.mark.parametrize("design", DESIGNS)
def test_an_age_in_whole_years_keeps_moving(design):
    data = read(study(design, lambda d: np.floor(30 + 0.73 * d.id + 0.6 * d.t)), design)
    assert lookup(data, data, 5, [5.0]) == pytest.approx([36.65 - 0.5], abs=0.7)


@pytest.mark.parametrize("design", DESIGNS)
def test_the_label_of_a_visit_follows_the_location(design):
    data = read(study(design, COLUMNS["visit"]), design)
    assert lookup(data, data, 0, [0.4, 4.4]) == ["V0", "V4"]


@pytest.mark.parametrize("design", ["grid", "ragged"])
@pytest.mark.parametrize("kind", COLUMNS)
def test_nobody_else_in_the_call_matters(kind, design):
    rows = study(design, COLUMNS[kind])
    fitted, t = read(rows, design), np.linspace(0, 5, 21)
    rows = rows[(rows.id != 30) | (rows.visit != 3)]
    for subject in (0, 5, 30):
        own, batch = read(rows[rows.id == subject], design), read(rows, design)
        pair = read(rows[rows.id.isin([subject, 38, 39])], design)
        alone = lookup(fitted, own, subject, t)
        for data in (batch, pair, batch.sel(subject=[subject])):
            assert lookup(fitted, data, subject, t) == pytest.approx(alone)


def test_a_discrete_number_takes_only_its_own_values():
    data = read(study("grid", lambda d: np.where(d.t > d.id % 3, 3, 1)), "grid")
    assert lookup(data, data, 3, [0.1, 0.9]) == [1, 3]
    rising = read(study("grid", lambda d: 1 + 2 * d.t), "grid")
    assert lookup(rising, rising, 3, [0.9]) == pytest.approx([2.8])
    assert lookup(rising, rising, 3, [0.9], categorical=["x"]) == [3]


def test_a_new_subject_s_own_records_come_before_the_common_course():
    rows = study("grid", lambda d: 10.0 * (1 + d.t))
    fitted, own = read(rows, "grid"), rows[rows.id == 5]
    assert lookup(fitted, read(own.assign(x=10.0), "grid"), 5, [1.5, 5]) == [10, 10]
    assert lookup(fitted, read(own.assign(x=own.x + 1), "grid"), 5, [1.5, 5]) == [26, 61]


def test_masking_cells_does_not_lend_a_subject_the_others_values():
    data = read(study("grid", HELD["indicator"][0]).query("id >= 20"), "grid")
    masked = data.where((data.subject > 25) | (data.t < 3))
    assert data.x.dims == ("t",)
    assert lookup(data, masked, 20, [5.0]) == [0]
