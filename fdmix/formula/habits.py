"""What to write in place of a habit from R, mgcv, lme4 or patsy."""

import re
from collections.abc import Mapping, Sequence

_RENAMED = {
    "ln": "log",
    "pmin": "minimum",
    "min": "minimum",
    "pmax": "maximum",
    "max": "maximum",
    "ceiling": "ceil",
    "pow": "power",
    "standardize": "scale",
}
_SPELLED = {"TRUE": "True", "T": "True", "FALSE": "False", "F": "False"}


def for_call(name: str, inputs: Sequence[str], options: Mapping[str, str]) -> str:
    """Return the sentence that spells a refused call in fdmix's way, or "" if there is none."""
    if not inputs:
        return ""
    x, *rest = map(_as_python, inputs)
    named = {key: _as_python(value) for key, value in options.items()}
    match name:
        case "factor" | "as_factor" | "ordered" | "as_ordered" | "as_character":
            levels = named.get("levels", rest[0] if rest else None)
            return f"Write {_call('C', [x], {'levels': levels} if levels else {})}."
        case "relevel" | "fct_relevel":
            column = re.sub(r"^(?:as_)?factor\((.*)\)$", r"\1", x)
            return f"Write C({column}, reference={named.get('ref', rest[0] if rest else '...')})."
        case "C" if reference := named.get("ref", named.get("base")):
            return f"Write C({x}, reference={reference})."
        case "mean" | "np.mean" | "sd" | "std" | "np.std":
            return f"Write center({x}) or scale({x}); compute any other summary as a column."
        case "C" if coding := [*rest, *(named[k] for k in named if k.startswith("contr"))]:
            return _for_coding(x, coding[0])
        case "ns" | "rcs" | "cs":
            if "knots" in named:
                return f"Write cr({x}, knots={named['knots']}) for a natural cubic spline."
            size = named.get("df", rest[0] if rest else "")
            df = int(size) + (name == "ns") if size.isdigit() else 4  # cr counts the constant
            return f"Write cr({x}, df={df}) for a natural cubic spline, or s({x}) for a smooth."
        case "pspline" | "lo" | "ps" | "gp":
            return f"Write s({x})."
        case "te" | "ti" | "t2" | "s" if rest and not rest[0][0].isdigit():
            return (
                f"A smooth takes one column. Write {x}*s({rest[0]}) for an effect of {x} that "
                f"varies smoothly, or bs({x}, df=4)*bs({rest[0]}, df=4) for a surface. If the two "
                f"are the locations, read with t=[{x!r}, {rest[0]!r}], write s(t)."
            )
        case "s" if named.get("bs") in ("'re'", "'fs'"):
            return for_random_term("1", x)
        case "s" if named.keys() & {"by", "k", "bs"}:
            return _for_smooth(x, named)
        case "offset":
            column = re.sub(r"^(?:np\.)?log\((.*)\)$", r"\1", x)
            return (
                "There are no offsets. For a count give the column of exposures, as in "
                f"fdmix.NegativeBinomial(exposure={column!r}); "
                "from a Gaussian response, subtract the offset first."
            )
        case "scale" if named.get("scale") == "False":
            return f"Write center({x})."
        case "log" | "np.log" if base := named.get("base", rest[0] if rest else None):
            return f"Write I(log({x}) / log({base}))."
        case "ifelse" | "np.where" | "where" if len(rest) == 2:
            return f"Write I({x}) for an indicator; compute anything else as a column."
        case "cut" | "pd.cut":
            return f"Make the groups a column with pandas.cut, or write I({x} > 50) for two."
        case "interaction":
            return f"Write {'*'.join([x, *rest])}."
        case "as_numeric" | "as_integer" | "float" | "int":
            return f"Write {x} if it holds numbers; otherwise convert the column first."
        case "Q":
            return f"Write `{x[1:-1]}`, in backticks."
        case "cluster" | "strata" | "Error" | "frailty":
            return for_random_term("1", x)
    spelled = _call(_RENAMED.get(name, name), [x, *rest], named)
    return "" if spelled == _call(name, inputs, options) else f"Write {spelled}."


def for_random_term(effects: str, group: str) -> str:
    """Return what stands for lme4's `(effects | group)`."""
    terms = [term.strip() for term in effects.split("+")]
    group = re.sub(r"\s*([/:])\s*", r"\1", group)
    basis, (outer, _, inner) = "fdmix.Polynomial(0)", group.rpartition("/")
    if covariates := [term for term in terms if term not in ("0", "1")]:
        return _for_random_slopes(covariates, group) + bool(outer) * (
            f" If {inner} is the subject, read the data with subject={re.split('[/:]', group)} "
            f"and pass groups={outer!r}."
        )
    if outer:
        return (
            f"Leave the term out. If {inner} is the subject, read the data with "
            f"subject={re.split('[/:]', group)} and call fdmix.fit(data, mean, groups={outer!r}); "
            f"if it is a group of subjects, pass groups={group!r}. Each level then has its own "
            f"curve, or with basis={basis} just a random intercept."
        )
    return (
        f"Leave the term out. If {group} is a group of subjects, such as a person with several "
        f"curves or a clinic, call fdmix.fit(data, mean, groups={group!r}), which gives each "
        f"group a curve, or groups={{{group!r}: {basis}}} for just a random intercept. If it is "
        f"the subject itself, `basis` gives each its own curve: for just a random intercept, call "
        f"fdmix.fit(data, mean, basis={basis}); subject_intercept=True adds an intercept to any "
        "basis."
    )


def _for_random_slopes(covariates: list[str], group: str) -> str:
    given = covariates if covariates[1:] else covariates[0]
    each = dict.fromkeys(group.split("/"), given)
    return (
        f"Leave the term out. If {group} is a group of subjects, call fdmix.fit(data, mean, "
        f"groups={group!r}, slopes={each!r}). If it is the subject itself, call fdmix.fit(data, "
        f"mean, slopes={ {'subject': given}!r}). Each effect is then a random curve, or with "
        f"basis=fdmix.Polynomial(0) one number. If {covariates[0]} is the location t, the random "
        "curves have its slope already, and basis=fdmix.Polynomial(1) gives just a random "
        f"intercept and slope; for groups, groups={{{group!r}: fdmix.Polynomial(1)}}."
    )


def for_symbols(formula: str) -> str:
    """Return why a formula with `~`, `|`, `%in%`, `::` or `.` is refused, or "" for any other."""
    if found := re.fullmatch(r"([^~(]*|[^~]*\)\s*)~(.*)", formula, re.DOTALL):
        response, right = (side.strip() for side in found.groups())
        return (
            f"give only the right-hand side, as in mean={right!r}, or for one of several "
            f"responses mean={{{response.strip('`')!r}: {right!r}}}. The responses are named "
            "when the data are read."
        )
    if found := re.search(r"(?<![\w`])\(([^()|]*)\|\|?([^()|]*)\)", formula):
        return f"{found[0]} is a random effect. {for_random_term(*map(str.strip, found.groups()))}"
    if found := re.search(r"([\w.]+)\s*%in%\s*c\(([^()]*)\)", formula):
        return f"%in% is not allowed. {_for_membership(*found.groups())}"
    if found := re.search(r"([\w.]+)\s*%in%\s*([\w.]+)", formula):
        inner, outer = found.groups()
        return f"%in% is not allowed. Write {outer}:{inner}, or {outer}/{inner} to add {outer} too."
    if found := re.search(r"([\w.]+)\s+in\s*[\[(]([^()\[\]]*)[\])]", formula):
        return f"'in' is not allowed. {_for_membership(*found.groups())}"
    if found := re.search(r"[\N{MINUS SIGN}\N{EN DASH}\N{MULTIPLICATION SIGN}]", formula):
        plain = "*" if found[0] == "\N{MULTIPLICATION SIGN}" else "-"
        return f"{found[0]!r} is not an operator. Type {plain!r} in its place."
    if found := re.search(r"\w+::", formula):
        return f"{found[0]} is not allowed. Leave out the name of the package."
    if re.search(r"(?<![\w.`])\.(?![\w.`])", formula):
        return "'.' is not allowed. Name each column, as in 'age + sex + s(t)'."
    return ""


def for_name(name: str) -> str:
    """Return the sentence that spells a constant or a power that was taken for a column, or ""."""
    if power := {"\N{SUPERSCRIPT TWO}": 2, "\N{SUPERSCRIPT THREE}": 3}.get(name[-1:]):
        return f"Write I({name[:-1]}**{power})."
    constant = (_SPELLED | {"pi": "np.pi", "math.pi": "np.pi"}).get(name)
    return f"For the constant write {constant}." if constant else ""


def _for_membership(x: str, values: str) -> str:
    tests = (f"({x} == {value.strip()})" for value in values.split(",") if value.strip())
    return f"Write I({' | '.join(tests)})."


def _for_coding(x: str, coding: str) -> str:
    if not re.match(r"contr\.treatment|Treatment|\[", coding):
        return (
            f"Levels are always compared with a reference, which C({x}, reference=...) chooses. "
            f"For other contrasts, combine draws of fit.mean(covariates={{{x!r}: level}})."
        )
    if coding.startswith("["):
        return f"Write C({x}, levels={coding})."
    label = re.search(r"'[^']*'", coding)  # a number may be a position, a level or their count
    return f"Write C({x}, reference={label[0] if label else '...'}), naming the level itself."


def _for_smooth(x: str, named: dict[str, str]) -> str:
    by, size, kind = (named.pop(key, "") for key in ("by", "k", "bs"))
    if size.isdigit():
        named["df"] = str(int(size) - 1)  # mgcv counts the constant
    if kind in ("'cc'", "'cp'"):
        named["period"] = "..."
    smooth = _call("s", [x], named)
    return f"Write {by}*{smooth}, in place of any other s({x})." if by else f"Write {smooth}."


def _call(name: str, inputs: Sequence[str], options: Mapping[str, str]) -> str:
    return f"{name}({', '.join([*inputs, *(f'{key}={value}' for key, value in options.items())])})"


def _as_python(value: str) -> str:
    return re.sub(r"^c\((.*)\)$", r"[\1]", _SPELLED.get(value, value))
