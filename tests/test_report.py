import base64
import re
from html.parser import HTMLParser

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from statsmodels.duration.hazard_regression import PHReg

import fdmix
from fdmix import report
from fdmix.plots.canvas import legend, mark_levels
from fdmix.report import markup
from fdmix.report.effects import Effects
from fdmix.report.findings import differences
from fdmix.report.hazards import hazard_tables
from fdmix.report.study import study
from fdmix.results.fit import draws_of
from fdmix.results.posterior.tables import rounded
from tests.results.fits import dataset, quick_fit, table

MARKUP = '<script>alert("&")</script>'
SECTIONS = "The study", "Findings", "Checks", "Methods", "For the statistician"
matplotlib.use("agg")


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture(scope="module")
def fit():
    rows = table(12, 4).rename(columns={"mg/dL": MARKUP})
    rows = rows.assign(arm=rows["smoker"].map({0: "placebo", 1: MARKUP}))
    rows[MARKUP] += 200 * rows["smoker"]
    return quick_fit(dataset(rows, [MARKUP]), "age + arm + s(t)", basis=fdmix.Polynomial(1))


def texts_of(source):
    return [text.strip() for text in Page(source).texts if text.strip()]


def row_of(cells, label, count=1):
    """Return the numbers in the cells that follow a label."""
    start = cells.index(label) + 1
    text = " ".join(cells[start : start + count]).replace("\N{MINUS SIGN}", "-").replace(",", "")
    return [float(x) for x in re.findall(r"-?[\d.]+", text)]


def test_the_page_is_self_contained_and_names_stay_text(fit):
    figures = plt.get_fignums()
    page = Page(source := report.render(fit, MARKUP))
    assert plt.get_fignums() == figures
    assert not {"script", "link", "a"} & {tag for tag, _ in page.tags}
    sources = [attrs["src"] for _, attrs in page.tags if "src" in attrs]
    assert len(sources) == 5
    for own in sources:
        assert base64.b64decode(own.removeprefix("data:image/png;base64,"))[1:4] == b"PNG"
    cells, row = texts_of(source), fit.summary().loc[f"{MARKUP}: age"]
    for label in f"{MARKUP}: age", "age, per 1 unit":
        assert row_of(cells, label)[0] == pytest.approx(row["estimate"], abs=0.1 * row["sd"])
    order = [cells.index(x) for x in SECTIONS]
    assert order == sorted(order)
    assert not any("[T." in text or "fit." in text for text in cells[: order[-1]])
    assert any(f"is lower for placebo than for {MARKUP}" in text for text in cells)
    assert not any("size of" in text or "Not drawn" in text for text in cells)
    assert any("not yet reliable" in text for text in cells)


@pytest.fixture(scope="module")
def liver():
    visits = fdmix.datasets.load("pbcseq")
    responses = {"log_bili": "gaussian", "spiders": fdmix.Binary(link="logit")}
    data = fdmix.from_dataframe(visits, subject="id", t="year", responses=responses)
    data["age"].attrs.update(long_name="Age at entry", units="years")
    data.coords["response_long_name"] = "response", ["log bilirubin", "spider naevi"]
    options = {"event": fdmix.Event("end", "death", "age + sex"), "basis": fdmix.Polynomial(0)}
    return visits, quick_fit(data, "sex*year", **options, chains=1, tune=40, draws=60)


def test_the_study_is_counted_as_pandas_counts_it(liver):
    visits, fit = liver
    cells, patients = texts_of(study(draws_of(fit), "sex")), visits.groupby("id").first()
    by_sex, everyone = patients.groupby("sex", observed=True), visits.groupby("sex", observed=True)
    assert row_of(cells, "Subjects", 3) == [*by_sex.size(), 312]
    assert row_of(cells, "spider naevi: values", 2) == [*everyone["spiders"].count()]
    assert row_of(cells, "spider naevi: missing", 3)[4] == visits["spiders"].isna().sum()
    assert row_of(cells, "Outcome: the event (death = 1)", 2)[::2] == [*by_sex["death"].sum()]
    ages = row_of(cells, "Age at entry (years), mean (sd)", 2)[::2]
    assert ages == pytest.approx([*by_sex["age"].mean()], abs=0.05)
    follow_up = row_of(cells, "Follow-up (year), median (range)", 2)[::3]
    assert follow_up == pytest.approx([*by_sex["end"].median()], abs=0.005)


def test_the_total_effect_is_coxs_and_stands_beside_the_models(liver):
    visits, fit = liver
    patients, cells = visits.groupby("id").first(), texts_of(hazard_tables(draws_of(fit)))
    x = np.c_[patients["age"], patients["sex"] == "m"]
    cox, ours = PHReg(patients["end"], x, patients["death"]).fit(), fit.summary(exponentiate=True)
    labels = {"Age at entry, per 1 year": "age", "sex: m vs f": "sex[T.m]"}
    for k, (label, term) in enumerate(labels.items()):
        total, direct = np.log(row_of(cells, label, 2)).reshape(2, 3)
        expected = cox.params[k] + cox.bse[k] * np.array([0, -1.96, 1.96])
        assert total == pytest.approx(expected, abs=0.15 * cox.bse[k])
        ends = np.log(ours.loc[f"hazard of death: {term}", ["lower", "upper"]].to_numpy(float))
        assert direct[1:] == pytest.approx(ends, abs=0.15 * cox.bse[k])
    assert "also adjusted for log bilirubin and spider naevi" in cells[-1]


def test_effects_are_the_fits_own_averaged_over_the_visits(liver):
    visits, fit = liver
    t = np.quantile(visits["year"][visits["spiders"].notna()], np.linspace(0.005, 0.995, 100))
    ((_, found),) = Effects(draws_of(fit), 1).rows
    logs = fit.effect("sex", t).sel(response="spiders").mean("t")
    assert found["subject"][0] == pytest.approx(np.exp(np.median(logs)), rel=0.02)
    women, men = fit.mean(t, by={"sex": ["f", "m"]})[:, :, :, 1].mean("t").values[0].T
    assert found["difference"][0] == pytest.approx(100 * np.mean(men - women), abs=0.3)
    odds = men / (1 - men) * (1 - women) / women
    assert found["population"][0] == pytest.approx(np.median(odds), rel=0.02)


def test_survival_has_its_numbers_at_risk(liver):
    visits, fit = liver
    ax, ends = fit.plot.survival(), visits.groupby("id")["end"].first()
    shown = {text.xy[0]: int(text.get_text()) for text in ax.texts[1:]}
    plt.close(ax.figure)
    assert len(shown) > 3
    assert shown == {t: (ends >= t).sum() for t in ax.get_xticks()}


def test_a_sentence_quotes_no_edge_and_agrees_with_its_table():
    rng = np.random.default_rng(0)
    subject, t = np.arange(40).repeat(21), np.tile(np.arange(21.0), 40)
    rows = pd.DataFrame({"id": subject, "day": t, "treated": subject % 2})
    rows["pain"] = rng.normal(size=40)[subject] + 0.3 * t * rows["treated"] + rng.normal(size=840)
    data = fdmix.from_dataframe(rows, subject="id", t="day", responses={"pain": "gaussian"})
    fit = quick_fit(data, "treated*day", basis=fdmix.Polynomial(0), draws=100, tune=50)
    cells = texts_of(differences(fit, "treated", [Effects(draws_of(fit), 0)]))
    assert "is higher for treated = 1 than for treated = 0" in cells[1]
    pattern = r"strongest at (day 18), where the difference is (\S+) \(95% interval (.*)\)"
    place, size, ends = re.search(pattern, cells[1]).groups()
    assert cells[cells.index(place) + 1] == f"{size} ({ends})"


def test_many_levels_get_few_marks_and_legends_cover_nothing():
    _, ax = plt.subplots(layout="constrained")
    legend(ax, {"a line": ax.plot([0, 1], [10, 24])[0]})
    mark_levels(ax.yaxis, fdmix.Ordinal(list(range(28))))
    assert 3 < len(ax.get_yticks()) <= 8
    assert ax.get_ylim()[0] >= 8
    markup.figure(ax, "")
    (box,) = ax.figure.legends
    assert box.get_window_extent().y1 < ax.get_window_extent().y0
    assert ax.get_legend() is None


def test_long_names_come_from_xarray_and_survive_an_archive(tmp_path):
    rng = np.random.default_rng(0)
    ds = xr.Dataset({"w": (("id", "d"), rng.normal(size=(9, 4))), "a": ("id", rng.normal(size=9))})
    ds = ds.assign_coords(d=np.arange(4))
    for name, text in {"w": "weight", "a": "age", "d": "day"}.items():
        ds[name].attrs["long_name"] = text
    data = fdmix.from_xarray(ds, subject="id", t="d", responses={"w": "gaussian"})
    quick_fit(data, "a + d").to_netcdf(tmp_path / "fit.nc")
    opened = fdmix.open_fit(tmp_path / "fit.nc")
    cells = texts_of(study(draws_of(opened), None))
    assert cells[0] == "The study measured weight on 9 subjects, with day from 0 to 3."
    assert "age, mean (sd)" in cells
    assert opened.predict(data)["estimate"].notnull().all()


@pytest.mark.parametrize(
    ("r_hat", "ess", "doubted"),
    [(1.01, 400, False), (1.011, 900, True), (1.0, 399, True), (float("nan"), 900, True)],
)
def test_doubts(fit, r_hat, ess, doubted):
    diagnostics = pd.DataFrame({"r_hat": [1.0, r_hat], "ess_bulk": [900, ess]})
    assert bool(report.doubts(fit, diagnostics)) == doubted


def test_a_refused_plot_leaves_its_reason(fit):
    page = Page(markup.attempt("Curves.", lambda: fit.plot.curves(MARKUP), set()))
    assert [tag for tag, _ in page.tags] == ["p"]
    assert f"Not drawn: There is no subject {MARKUP!r}" in page.texts[0]


@pytest.mark.parametrize(
    ("value", "sd", "text"),
    [
        (1.23456, 0.034, "1.235"),
        (12345.6, 340, "12350"),
        (-0.0004, 0.2, "0.00"),
        (0.5, 0.0996, "0.50"),
        (1.23412e-12, 2e-14, "1.234e-12"),
        (1.0, 0.0, "1"),
    ],
)
def test_numbers_end_at_the_second_digit_of_their_sd(value, sd, text):
    assert rounded(value, sd) == text
