import pytest

from fdmix.formula import variables


def test_variables_come_in_order_without_functions_or_removed_terms():
    formula = "~ b + np.log(alk.phos):bs(t, df=5) + `a b` + I(g == 'x') + gone - gone"
    assert variables(formula) == ["b", "alk.phos", "t", "a b", "g"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("__import__('os')", "function __import__ is not allowed"),
        ("np.load(x)", "function np.load is not allowed"),
        ("I(x.sum())", "not allowed"),
        ("I(x[0])", "not allowed"),
        ("I([x for x in t])", "not an expression"),
        ("{(lambda: x)()}", "not an expression"),
        ("log(x, out=x)", "unnamed argument"),
        ("bs(t, df=len(x))", "plain values"),
        ("bs(t, df=10**9)", "plain values"),
        ("bs(t, df=1000000000)", "df must be from 1 to"),
        ("poly(t, 500)", "degree must be"),
        ("bs(t, _state={})", "Its options are: df"),
        ("bs()", "must act on a column"),
        ("log(bs(t, df=4))", "inside another"),
        ("I(3)", "uses no column"),
        ("y ~ x", "right-hand side"),
        ("x + (1 | id)", "`basis`"),
        ("x +", "do not fit together"),
        ("(x", "do not fit together"),
        ("a b", "backticks"),
        ("2:x", "a number"),
        ("x + .", "not allowed"),
        ("(a + b + c + d)**20", "power of terms"),
        ("a**9**9**9", "power of terms"),
        ("(a + b + c + d + e + f + g + h)**5", "limit of 200 terms"),
        ("*".join("abcdefghijklmnopqrstuvwxyz"), "limit of 200 terms"),
        ("a:b:c:d:e:f", "at most 5 factors"),
        ("(" * 11 + "x" + ")" * 11, "nest more than 10"),
        ("I(" + "-" * 1500 + "x)", "nests over|not an expression"),
        ("a+" * 900 + "a", "names and operators"),
        ("x" * 2001, "2,001 characters"),
    ],
    ids=lambda value: value[:30],
)
def test_refused_before_evaluation(formula, message):
    with pytest.raises(ValueError, match=message):
        variables(formula)


def test_a_formula_is_text():
    with pytest.raises(TypeError, match="mean must be a formula"):
        variables(["age"])
