"""Formulas that would mean something else than was typed."""

import re
import warnings

import formulaic
import numpy as np
import pandas as pd
import pytest
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Token

import fdmix
from fdmix import FdmixWarning
from fdmix.formula import MeanFormula


@pytest.fixture(scope="module")
def table():
    rng, n = np.random.default_rng(0), 120
    return pd.DataFrame(
        {
            "t": np.tile(np.arange(1.0, 13), 10),
            "x": 1 + rng.random(n),
            "z": 1 + rng.random(n),
            "g": rng.choice(list("abc"), n),
            "k": rng.integers(0, 3, n),
        }
    )


def learn(formula, table, **options):
    return MeanFormula.learn(formula, table, (table.t.min(), table.t.max()), **options)


@pytest.mark.parametrize(
    ("typed", "spelled"),
    [
        ("t + t**2", "I(t**2)"),
        ("t + t^2", "I(t**2)"),
        ("t*t", "I(t**2)"),
        ("log(x)^2", "I(log(x)**2)"),
        ("(t - 1)**2", "I((t - 1)**2)"),
        ("x*(t - 1)", "I(t - 1)"),
        ("t - 2", "I(t - 2)"),
        ("x - z", "I(x - z)"),
        ("-x", "I(-x)"),
        ("1/x", "I(1 / x)"),
        ("x/10", "I(x / 10)"),
        ("x > 1.5", "I(x > 1.5)"),
        ("s(t, by=g)", "g*s(t)"),
        ("s(t, k=5)", "s(t, df=4)"),
        ("factor(k)", "C(k)"),
        ("as.factor(k)", "C(k)"),
        ("factor(g, levels=c('c', 'b', 'a'))", "C(g, levels=['c', 'b', 'a'])"),
        ("relevel(g, ref='b')", "C(g, reference='b')"),
        ("C(g, Treatment('b'))", "C(g, reference='b')"),
        ("C(g, ref='b')", "C(g, reference='b')"),
        ("ns(t, 3)", "cr(t, df=4)"),
        ("poly(t, 2, raw=TRUE)", "poly(t, 2, raw=True)"),
        ("log(x, 2)", "I(log(x) / log(2))"),
        ("I(x - mean(x))", "center(x)"),
        ("I(g %in% c('a', 'b'))", "I((g == 'a') | (g == 'b'))"),
        ("I(g in ['a', 'b'])", "I((g == 'a') | (g == 'b'))"),
        ("I(x > 1 & x < 2)", "I((x > 1) & (x < 2))"),
        ("cc(t, df=4)", "cc(t, df=4, period=12)"),
    ],
)
def test_the_error_spells_a_formula_that_works(table, typed, spelled):
    with pytest.raises(ValueError, match=re.escape(spelled)):
        learn(typed, table)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        learn(spelled, table)


@pytest.mark.parametrize(
    ("typed", "advice"),
    [
        ("t + (1 | id)", "basis=fdmix.Polynomial(0)"),
        ("(t | site/id)", "subject=['site', 'id']"),
        ("level ~ age", "mean='age'"),
        ("offset(log(weeks))", "fdmix.NegativeBinomial(exposure='weeks')"),
        ("C(g, contr.sum)", "reference="),
        ("sin(2 * pi * t)", "np.pi"),
        ("t + t\N{SUPERSCRIPT TWO}", "I(t**2)"),
        ("x, t", "Join terms with +"),
    ],
)
@pytest.mark.parametrize("method", [fdmix.fit, fdmix.fpca])
def test_habits_from_r_get_a_way_on(table, typed, advice, method):
    rows = table.assign(id=table.index // 12)
    data = fdmix.from_dataframe(rows, subject="id", t="t", responses={"z": "gaussian"})
    with pytest.raises(ValueError, match=re.escape(advice)):
        method(data, mean=typed)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x/z", r"I\(x / z\)"),
        ("I((g == 'A') | (g == 'b'))", "g is never 'A'"),
        ("C(g, levels=['d', 'c', 'b', 'a'])", r"lists \['d'\]"),
    ],
)
def test_a_doubtful_formula_warns(table, formula, message):
    with pytest.warns(FdmixWarning, match=message):
        learn(formula, table)


@pytest.mark.parametrize("formula", ["(x + z + g)**2", "x*g - x:g", "g/x", "x - 1", "0 + g:x"])
def test_the_algebra_of_terms_draws_no_remark(table, formula):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        learn(formula, table)


def test_a_caret_in_an_expression_is_a_power(table):
    np.testing.assert_array_max_ulp(
        learn("0 + I(x^2 + 1)", table).matrix(table)[:, 0], table.x**2 + 1, 2
    )


def test_a_stored_formula_keeps_the_meaning_that_it_was_fitted_with():
    assert MeanFormula.from_dict({"formula": "t + t**2", "state": {}}).columns == ["Intercept", "t"]


@pytest.mark.parametrize(
    "term", ["cc(t, df=5, period=12)", "cc(t, period=12)", "s(t, period=12)", "s(t, periodic=True)"]
)
def test_december_is_not_january(table, term):
    months = pd.DataFrame({"t": [1.0, 12.0, 13.0]})
    january, december, next_january = learn(term, table).matrix(months)
    np.testing.assert_allclose(next_january, january, atol=1e-12)
    assert np.abs(december - january).max() > 0.05


@pytest.mark.parametrize("term", ["s(t, periodic=True)", "cc(t, df=5)"])
@pytest.mark.parametrize("step", ["MS", "ME", "QS", "SMS"])
def test_dates_within_a_year_ask_for_the_period(term, step):
    dates = pd.date_range("2021-01-01", "2021-12-31", freq=step)
    table = pd.DataFrame({"t": (dates - dates[0]).days.astype(float)})
    with pytest.raises(ValueError, match=r"period=365\.25"):
        learn(term.replace("5", "3"), table, dates=True)


@pytest.mark.parametrize(
    ("options", "spelled"),
    [
        ({"mean": "s(t, periodic=True)"}, "s(t, period=365.25)"),
        ({"mean": "cc(t)"}, "Give period"),
        ({"basis": fdmix.Fourier(3)}, "Fourier(n_basis=3, period=365.25)"),
        ({"basis": fdmix.BSpline(6, periodic=True)}, "BSpline(n_basis=6, period=365.25)"),
    ],
)
def test_a_fit_to_the_first_days_of_months_asks_for_the_period(table, options, spelled):
    dates = np.tile(pd.date_range("2021-01-01", periods=12, freq="MS"), 10)
    rows = table.assign(id=table.index // 12, t=dates)
    data = fdmix.from_dataframe(rows, subject="id", t="t", responses={"z": "gaussian"})
    with pytest.raises(ValueError, match=re.escape(spelled)):
        fdmix.fit(data, **options)


def test_the_names_of_formulaic_that_are_outside_its_documented_interface():
    """setup.cfg bounds formulaic for the sake of these, which fdmix.formula.syntax uses."""
    kinds = [token.kind for token in tokenize("a + f(b)")]
    assert kinds == [Token.Kind.NAME, Token.Kind.OPERATOR, Token.Kind.PYTHON], "tokenize"
    tree = DefaultFormulaParser(include_intercept=False).get_ast("a**2")
    assert (tree.operator.symbol, tree.args[1].token) == ("**", "2"), "get_ast"
    matrix = formulaic.Formula("g").get_model_matrix(pd.DataFrame({"g": pd.Categorical([1, 2])}))
    (part,) = matrix.model_spec.structure[1].scoped_terms[0].factors
    assert (part.factor.expr, part.reduced) == ("g", True), "scoped_terms"
