import base64
from html.parser import HTMLParser

import matplotlib
import matplotlib.pyplot as plt
import pandas as pd
import pytest

import fdmix
from fdmix import report
from fdmix.report import markup
from fdmix.results.posterior.tables import rounded
from tests.results.fits import dataset, quick_fit, table

MARKUP = '<script>alert("&")</script>'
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


def test_the_page_is_self_contained_and_names_stay_text(fit):
    figures = plt.get_fignums()
    page = Page(report.render(fit, MARKUP))
    assert plt.get_fignums() == figures
    assert not {"script", "link", "a"} & {tag for tag, _ in page.tags}
    sources = [attrs["src"] for _, attrs in page.tags if "src" in attrs]
    assert len(sources) == 8
    for source in sources:
        assert base64.b64decode(source.removeprefix("data:image/png;base64,"))[1:4] == b"PNG"
    cells = [text for text in page.texts if text.strip()]
    shown = float(cells[cells.index(f"{MARKUP}: age") + 1])
    row = fit.summary().loc[f"{MARKUP}: age"]
    assert shown == pytest.approx(row["estimate"], abs=0.05 * row["sd"])
    order = [cells.index(x) for x in ("Findings", "By arm", "Checks", "Estimates", "Model")]
    assert order == sorted(order)
    assert order[3] < cells.index("estimate")
    assert any(f"placebo vs {MARKUP}: lower at time 0 to 1" in text for text in cells)
    assert not any("size of" in text for text in cells)
    assert any("not yet reliable" in text for text in cells)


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
