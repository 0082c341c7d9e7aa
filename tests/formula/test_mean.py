import json

import formulaic
import numpy as np
import pandas as pd
import pytest

from fdmix import FdmixWarning
from fdmix.formula import MeanFormula, separating_terms


@pytest.fixture(scope="module")
def table():
    rng, n = np.random.default_rng(0), 600
    return pd.DataFrame(
        {
            "t": np.tile(np.linspace(0, 1, 30), 20),
            "x": 1 + rng.random(n),
            "g": rng.choice(list("abc"), n),
            "h": rng.choice(list("uv"), n),
            "k": rng.integers(0, 3, n),
            "smoker": rng.random(n) > 0.5,
        }
    )


def learn(formula, table):
    return MeanFormula.learn(formula, table, t_range=(0, 1))


FORMULAS = [
    "1",
    "0",
    "x + smoker + g*h + bs(t, df=6)",
    "0 + g:h",
    "g*bs(t, df=5)",
    "bs(t, knots=[0.2, 0.7], degree=2) + I(t**3)",
    "C(k) + poly(t, 2) + C(g, levels=['c', 'a', 'b'])",
    "np.log(x) + center(x) + I(scale(t)**2) + abs(t - 0.5)",
    "cr(t, df=4) - 1",
    "cc(t, df=4) - 1",
    "I(g == 'a') + I((x > 1.5) & (t < 0.5))",
    "(x + g + h)**2",
    "g/x",
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_columns_equal_those_of_formulaic_on_new_rows(table, formula):
    reference = formulaic.model_matrix(formula, table).model_spec.get_model_matrix(table[5:20])
    mean = learn(formula, table)
    assert mean.columns == list(reference.columns)
    np.testing.assert_allclose(mean.matrix(table[5:20]), reference.to_numpy(float), atol=1e-12)


@pytest.mark.parametrize("formula", [*FORMULAS, "g*s(t)", "s(t, periodic=True)"])
def test_json_and_distinct_rows_give_the_same_matrix(table, formula):
    mean = learn(formula, table)
    restored = MeanFormula.from_dict(json.loads(json.dumps(mean.to_dict())))
    matrix, row = restored.distinct(table)
    assert restored == mean
    assert len(matrix) == len(table[mean.variables].drop_duplicates()) or not mean.variables
    np.testing.assert_allclose(matrix[row], mean.matrix(table), atol=1e-12)


def test_columns_know_their_term_variables_and_penalty(table):
    mean = learn("h*s(t, df=3)", table)
    assert mean.terms == ["Intercept", "h"] + ["s(t, df=3)"] * 3 + ["h:s(t, df=3)"] * 3
    assert mean.column_variables == [(), ("h",)] + [("t",)] * 3 + [("h", "t")] * 3
    assert mean.penalty.tolist() == [-1, -1, -1, 0, 0, -1, 1, 1]


@pytest.mark.parametrize("formula", ["cr(t, df=5)", "cc(t, df=5, constraints='center')"])
def test_splines_make_room_for_the_intercept(table, formula):
    matrix = learn(formula, table).matrix(table)
    assert np.linalg.matrix_rank(matrix) == matrix.shape[1]


@pytest.mark.parametrize("name", ["alk.phos", "größe", "µg", "class", "`mg/dL`", "`a b`", "log"])
def test_awkward_names(table, name):
    renamed = table.rename(columns={"x": name.strip("`")})
    mean = learn(f"0 + {name} + log({name})", renamed)
    np.testing.assert_allclose(mean.matrix(renamed), np.c_[table.x, np.log(table.x)])


def test_a_categorical_keeps_its_order_without_unused_levels(table):
    ordered = table.assign(g=pd.Categorical(table.g, ["z", "c", "b", "a"]))
    assert learn("g", ordered).columns == ["Intercept", "g[T.b]", "g[T.a]"]


@pytest.mark.parametrize("term", ["bs(day, df=5)", "s(day)", "cr(sqrt(day), df=4)"])
def test_a_spline_in_t_spans_unobserved_locations(table, term):
    mean = MeanFormula.learn(term, table.rename(columns={"t": "day"}), (0, 2), t_name="day")
    assert np.isfinite(mean.matrix(pd.DataFrame({"day": [2.0]}))).all()
    with pytest.raises(ValueError, match="outside"):
        mean.matrix(pd.DataFrame({"day": [2.1]}))


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("g", {"g": "new"}, "g has the unseen level 'new'"),
        ("C(k)", {"k": 7}, "unseen level 7"),
        ("x", {"x": np.nan}, "'x', which is missing"),
        ("x", {"x": "high"}, "x must be numbers"),
        ("x", {"x": pd.Timestamp("2020")}, "dates"),
        ("log(x)", {"x": 0.0}, r"log\(x\) is -inf where x = 0"),
        ("bs(x, df=4)", {"x": 9.0}, "9 is outside"),
        ("I(k == 1)", {"k": "one"}, "compares text with a number"),
    ],
)
def test_bad_new_rows(table, formula, change, message):
    with pytest.raises(ValueError, match=message):
        learn(formula, table).matrix(table.assign(**change))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("agee", "unknown column 'agee'"),
        ("I(x * 9**9**9)", "is inf"),
        ("C(x):C(t)", "over the limit of 1,000"),
        ("bs(k, df=5)", "distinct values"),
        ("bs(t, df=2)", "df of at least 3"),
        ("scale(0 * x)", "constant"),
    ],
)
def test_bad_formulas_for_these_data(table, formula, message):
    with pytest.raises(ValueError, match=message):
        learn(formula, table)


@pytest.mark.parametrize(
    ("formula", "state"),
    [
        ("bs(t, df=4)", {}),
        ("bs(t, df=4)", {"bs(t, df=4)": {"knots": [1, 0.5, 0]}}),
        ("bs(t, df=4)", {"bs(t, df=4)": {"knots": [0, float("nan"), 1]}}),
        ("s(t)", {"s(t)": {"range": [0, 1], "df": [10**9]}}),
        ("g", {"g": {"levels": ["a", "a"]}}),
        ("I(scale(x)**2)", {"scale(x)": {"moments": [0, 0]}}),
        ("I(scale(x)**2)", {"scale(x)": {"moments": [float("nan"), 1]}}),
        ("poly(t, 2)", {"poly(t, 2)": "text"}),
    ],
)
def test_damaged_state_is_refused(formula, state):
    with pytest.raises(ValueError, match="damaged"):
        MeanFormula.from_dict({"formula": formula, "state": state})


def test_an_edited_formula_is_not_evaluated(tmp_path):
    with pytest.raises(ValueError, match="not allowed"):
        MeanFormula.from_dict({"formula": f"open('{tmp_path}/made', 'w')", "state": {}})
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x + t + twin", "'twin' is identical to or collinear with 'x' in"),
        ("x + t + I(x - 2*t + 1)", "collinear with 'x', 't' in"),
        ("x + one", "'one' is constant"),
        ("t + s(t)", r"'s\(t\)\[1\]' is .* 't'"),
    ],
)
def test_collinear_columns_are_named(table, formula, message):
    table = table.assign(twin=table.x, one=1.0)
    mean = learn(formula, table)
    with pytest.raises(ValueError, match=message):
        mean.require_independent(mean.matrix(table))


def test_large_offsets_and_tiny_units_are_not_collinear(table):
    table = table.assign(t=1.7e9 + 86400 * table.t, x=1e-12 * table.x)
    mean = learn("x + t + I(t**2)", table)
    assert mean.require_independent(mean.matrix(table)) is mean


def test_a_varying_effect_without_its_level_warns(table):
    with pytest.warns(FdmixWarning, match="Add the term smoker"):
        learn("smoker:bs(t, df=5)", table)


def test_quasi_separation_is_found(table):
    mean = learn("x + g", table)
    for event, expected in ((table.smoker, []), (table.smoker & (table.g != "b"), ["g"])):
        bounds = np.where(event, 0, -np.inf), np.where(event, np.inf, 0)
        assert separating_terms(mean, *mean.distinct(table), *bounds) == expected
