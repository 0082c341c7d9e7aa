"""The user's names and times, drawn and shown as they were given."""

import io
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib.font_manager import fontManager

import fdmix
from fdmix.plots import fonts
from tests.plots.drawn import words
from tests.results.fits import dataset, quick_fit, table

RARE = "\U0001b170\U0001b171"  # of the script Nüshu


def named(name):
    return dataset(table(8).rename(columns={"second": name}), [name])


def drawn(data):
    """Return the plot's axes, and every warning up to the saved file."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        (ax,) = fdmix.plots.data(data)
        ax.figure.savefig(io.BytesIO())
    return ax, [str(item.message) for item in caught if issubclass(item.category, UserWarning)]


@pytest.fixture
def installed(monkeypatch):
    """Leave matplotlib its default fonts, and return the list of those installed since."""
    paths = []
    own = [font for font in fontManager.ttflist if font.name.startswith(("DejaVu", "Last"))]
    monkeypatch.setattr(fontManager, "ttflist", own)
    monkeypatch.setattr(fonts.font_manager, "findSystemFonts", lambda: paths)
    fonts._add_new_fonts.cache_clear()
    yield paths
    fonts._add_new_fonts.cache_clear()


def test_characters_that_no_font_has_get_one_warning(installed):
    ax, said = drawn(named(RARE))
    assert ax.get_title() == RARE
    assert len(said) == 1 and f"No installed font has the characters '{RARE[0]}' " in said[0]


def test_a_newly_installed_font_is_used(installed, tmp_path):
    font, glyphs = FontBuilder(1000), [".notdef", "one", "two"]
    font.setupGlyphOrder(glyphs)
    font.setupCharacterMap(dict(zip(map(ord, RARE), glyphs[1:], strict=True)))
    font.setupGlyf({name: TTGlyphPen(None).glyph() for name in glyphs})
    font.setupHorizontalMetrics(dict.fromkeys(glyphs, (1000, 0)))
    font.setupHorizontalHeader(ascent=800, descent=-200)
    font.setupNameTable({"familyName": "Made Up", "styleName": "Regular"})
    font.setupOS2()
    font.setupPost()
    font.save(tmp_path / "made-up.ttf")
    installed.append(str(tmp_path / "made-up.ttf"))
    ax, said = drawn(named(f"größe {RARE}"))
    assert (ax.title.get_fontfamily(), said) == (["sans-serif", "Made Up"], [])


def test_markup_in_names_stays_text():
    levels = ["_low", r"$\bad{$", "a\tb"]
    rows = table(8).assign(second=np.tile(levels, 16))
    ax, said = drawn(dataset(rows, {"second": fdmix.Ordinal(levels=levels)}))
    assert (words(ax.get_legend().get_texts()), said) == (["a b", r"$\bad{$", "_low"], [])
    with plt.rc_context({"text.usetex": True}):
        assert not fdmix.plots.data(named("50% & #1"))[0].title.get_usetex()


def test_a_fit_shows_names_as_text():
    names = ["$ spent <b>", "血圧", "a\nb"]
    rows = table(8).rename(columns=dict(zip(["second", "mg/dL", "alk.phos"], names, strict=True)))
    fit = quick_fit(dataset(rows, names), chains=1)
    assert 'mathjax_ignore"' in fit._repr_html_() and "$ spent &lt;b&gt;" in fit._repr_html_()
    starts = [line.partition("Gaussian")[0] for line in repr(fit).splitlines() if "Gaus" in line]
    assert starts == ["  $ spent <b>  ", "  血圧         ", "  a\\nb         "]


def test_times_are_marked_in_the_datas_zone():
    times = pd.date_range("2021-03-01 09:00", periods=6, freq="h", tz="America/New_York")
    ax, _ = drawn(dataset(table(8).assign(time=np.tile(times, 8)), ["second"]))
    assert ax.get_xlabel() == "time (America/New_York)"
    assert words(ax.get_xticklabels()) == [f"{hour:02}:00" for hour in range(9, 15)]


def test_dates_beyond_matplotlibs_years_are_drawn_as_days():
    times = np.array([f"000{year}-01-01" for year in range(1, 7)], "M8[s]")
    ax, _ = drawn(dataset(table(8).assign(time=np.tile(times, 8)), ["second"]))
    assert ax.get_xlabel() == "time (days from 0001-01-01)"
    assert ax.dataLim.x1 == 5 * 365 + 1
