"""Rows that sum up other rows, such as "Mean" and "SD" under a table."""

import itertools
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fdmix.errors import warn
from fdmix.tables import cells


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_SURE = _words(
    "total totals subtotal sum mean means average averages avg median geomean stdev stddev "
    "deviation variance minimum maximum summary summe gesamt gesamtergebnis mittelwert "
    "durchschnitt standardabweichung moyenne écart promedio desviación deviazione desvio "
    "totale totaal gemiddelde 平均 平均値 平均值 均值 合計 合计 总计 標準偏差 标准差 中央値 "
    "평균 합계 среднее итого всего średnia medel medelvärde gennemsnit gjennomsnitt keskiarvo "
    "ortalama průměr átlag x\N{COMBINING MACRON}"
)
# These may also be initials, names or places.
_DOUBTFUL = _words(
    "sd std dev se sem error err stderr stdv var cv rsd min max n count range iqr ci quartile "
    "percentile mode all overall missing valid skewness kurtosis q1 q2 q3 p25 p50 p75 25% 50% 75% "
    "qu m mw anzahl stabw media média mediana médiane suma soma somme ave p5 p10 p90 p95"
)
_FILLERS = _words(
    "grand group column of the and standard st geometric arithmetic lower upper 95% % 1st 3rd "
    "type estándar típica padrão value values subjects patients cases"
)
_LONGEST = 60
_MOST_AT_FOOT = 20


def without_summaries(df: pd.DataFrame, subject: Sequence[Any], t: Any) -> pd.DataFrame:
    """Drop, with a warning, rows with a word such as "Mean" in place of the subject or of `t`."""
    names = list(df.columns)
    if any(names.count(name) != 1 for name in subject):
        return df
    marks = np.full(len(df), None, object)

    def mark(column: pd.Series, labels: list[str]) -> None:
        if labels:
            rows = column.astype(object).isin(labels).to_numpy()
            marks[rows] = column.to_numpy(object)[rows]

    no_id = np.zeros(len(df), bool)
    for name in subject:
        no_id |= df[name].isna().to_numpy()
        if labels := _distinct(df[name], blank=True):
            no_id |= df[name].astype(object).isin([""]).to_numpy()
            labels = [label for label in labels if label != ""]
            foot = _foot(df, name, labels, [*subject, t], t)
            rest = labels[: len(labels) - len(foot)]
            mark(df[name], foot + _among_ids(name, rest, alone=len(subject) == 1))
    if names.count(t) == 1:
        labels = _distinct(df[t])
        words = [label for label in labels if _kind(label) in ("sure", "doubtful")]
        mark(df[t], words if any(map(_has_digit, labels)) else [])
    if no_id.any():
        others = df[no_id].astype(object)
        first = [next((x for x in row if _is_text(x)), "") for row in others.to_numpy()]
        leading = np.full(len(df), "", object)
        leading[no_id] = first
        used = {x for _, column in df[~no_id].items() for x in _distinct(column)}
        mark(pd.Series(leading), [x for x in set(first) - used if _kind(x)])
    if names[0] not in (*subject, t):
        mark(df.iloc[:, 0], _at_the_foot(df.iloc[:, 0]))
    rows = np.flatnonzero(pd.notna(marks))
    if not 0 < len(rows) < len(df):
        return df
    warn(
        f"Skipped row{'s' * (len(rows) > 1)} {cells.listing(df.index[rows])}, since "
        f"{cells.listing([repr(word) for word in pd.unique(marks[rows])], 12)} "
        f"{'marks it as a summary' if len(rows) == 1 else 'mark them as summaries'} of other "
        "rows. If that is a subject, give it another name."
    )
    return df[pd.isna(marks)]


def _is_text(cell: Any) -> bool:
    return isinstance(cell, str) and bool(re.search(r"[^\W\d]|%", cell))


def _has_digit(label: Any) -> bool:
    return bool(re.search(r"\d", str(label)))


def _distinct(column: pd.Series, *, blank: bool = False) -> list[Any]:
    """Return the labels in the order of their first rows; none for a column of numbers or dates."""
    if column.dtype.kind not in "OU":
        return []
    try:
        labels = pd.factorize(column.to_numpy(object))[1]
        return [label for label in labels if blank or label != ""]
    except (TypeError, ValueError):  # lists and arrays
        return []


def _tokens(label: str) -> list[str]:
    label = re.sub(r"_|\bn ?= ?\d+", " ", unicodedata.normalize("NFKC", label).casefold())
    return re.findall(r"\d+%|[\w\u0304]+|%", re.sub(r"\b(\w)\.(?=\w\b)", r"\1", label))


def _kind(label: Any) -> str | None:
    """Return "sure" for Mean, "doubtful" for SD, "partly" for Placebo mean, and else None."""
    if not isinstance(label, str) or len(label) > _LONGEST or label.isdigit():
        return None
    tokens = set(_tokens(label)) - _FILLERS
    if tokens and tokens <= _SURE | _DOUBTFUL:
        return "sure" if tokens & _SURE or {"std", "dev"} <= tokens else "doubtful"
    return "partly" if tokens & (_SURE | {"sd", "sem"}) and re.search("[ _]", label) else None


def _shape(label: Any) -> str:
    return re.sub(r"\d+", "0", str(label))


def _foot(df: pd.DataFrame, name: Any, labels: list[Any], keys: list[Any], t: Any) -> list[Any]:
    """Return the last ids, if they look like none of the numbered ones and start with a summary.

    Under "Mean" any word is a statistic. A word in any language is told by its row's numbers.
    """
    head = labels[: max(len(labels) - _MOST_AT_FOOT, len(labels) // 2)]
    head = [label for label in head if _has_digit(label) or not _kind(label)]
    if not head or not all(map(_has_digit, head)):
        return []
    shapes = set(map(_shape, head))
    odd = list(itertools.takewhile(lambda label: _shape(label) not in shapes, labels[::-1]))[::-1]
    for k, label in enumerate(odd):
        if _kind(label) == "sure" or not (_has_digit(label) or _kind(label)):
            own = df[name].astype(object).isin([label]).to_numpy()
            above = ~df[name].astype(object).isin(odd[k:]).to_numpy()
            if _kind(label) == "sure" or _is_computed(df[own], df[above], keys, t):
                return odd[k - len(list(itertools.takewhile(_kind, odd[:k][::-1]))) :]
    return []


def _is_computed(rows: pd.DataFrame, above: pd.DataFrame, keys: list[Any], t: Any) -> bool:
    """Tell whether `rows` hold the means, sums or deviations of those `above`, at each `t`."""
    by_t = list(rows.columns).count(t) == 1 and len(rows) > 1
    agree, n_compared = np.zeros(3, int), 0
    for k in range(min(len(rows), _MOST_AT_FOOT)):
        others = above[above[t].isin(rows[t].iloc[[k]])] if by_t else above
        for j in [j for j, name in enumerate(rows.columns) if name not in keys][:_MOST_AT_FOOT]:
            value, column = _numbers(rows.iloc[[k], j]).iloc[0], _numbers(others.iloc[:, j])
            if np.isfinite(value) and np.isfinite(column).sum() > 2 and column.nunique() > 1:
                column = column[np.isfinite(column)]
                decimals = len(np.format_float_positional(value).partition(".")[2])
                errors = np.abs(column.agg(["mean", "sum", "std"]).to_numpy() - value)
                n_compared += 1
                if decimals or not column.min() <= value <= column.max():  # else it may be chance
                    agree += errors <= 0.51 / 10**decimals + 1e-9 * abs(value)
    return bool(agree.max() >= max(2, 0.7 * n_compared))


def _numbers(column: pd.Series) -> pd.Series:
    text = cells.by_distinct(cells.as_text(column), lambda each: each.str.replace(",", "."))
    return cells.to_numbers(text).astype(float)


def _among_ids(name: Any, labels: list[Any], alone: bool) -> list[str]:
    """Return the ids that are summaries, going by the word and by how the other ids look."""
    kinds = {label: kind for label in labels if (kind := _kind(label))}
    others = [label for label in labels if label not in kinds]
    if not kinds or not others:
        return []
    shapes = set(map(_shape, others))
    kinds = {label: kind for label, kind in kinds.items() if _shape(label) not in shapes}
    if all(map(_has_digit, others)):  # numbered subjects, among whom a word stands out
        known = {str(label).casefold() for label in others}
        partly = [label for label, kind in kinds.items() if kind == "partly"]
        few = len(partly) <= len(others) / 2
        sure = "sure" in kinds.values() or len(others) > 2 * len(kinds)
        return [
            label
            for label, kind in kinds.items()
            if (sure if kind != "partly" else few or label.casefold().rsplit(" ", 1)[0] in known)
            and (alone or kind != "doubtful" or "sure" in kinds.values())
        ]
    return _among_names(name, labels, kinds) if alone else []


def _among_names(name: Any, labels: list[Any], kinds: dict[str, str]) -> list[str]:
    """Return runs of such words with a sure one, that end the table or hold a second word."""
    found: list[str] = []
    run: list[str] = []
    for label in [*labels, ""]:
        if kinds.get(label) in ("sure", "doubtful"):
            run.append(label)
            continue
        if any(kinds[word] == "sure" for word in run):
            if label == "" or len(run) > 1:
                found += run
            elif len(labels) > 5:
                warn(
                    f"Column {name!r} holds {run[0]!r}, which was read as a subject. If it is a "
                    "summary of other rows, delete it."
                )
        run = []
    return found


def _at_the_foot(column: pd.Series) -> list[str]:
    """Return the words that a first column holds only once, in its last rows."""
    words = []
    for cell in column.iloc[:-20:-1]:
        if _kind(cell) not in ("sure", "doubtful") or column.astype(object).isin([cell]).sum() > 1:
            break
        words.append(cell)
    return words if "sure" in map(_kind, words) else []
