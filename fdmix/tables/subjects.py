"""Which columns identify a subject, and the signs that one more is needed."""

import itertools
import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.specs import plain
from fdmix.tables import cells, labels
from fdmix.tables.visits import visit_codes

Subject = str | Sequence[str]

_EXAMINED = 500  # subjects
_MOST_PAIRED = 8  # columns
_GROUP = re.compile(
    r"(arm|group|site|cent(er|re)|clinic|hospital|school|study|trial|cohort|eye|side)"
    r"([ _.]?(no|id|code|number))?",
    re.I,
)
_TRAIT = re.compile(r"sex|gender|(fe)?male|race|dob|birth.?(date|year)|date.of.birth", re.I)
_REPLICATE = re.compile(r"(rep(l|licate|eat|etition)?|dup(licate)?)([ _.]?(no|n|id|number))?", re.I)


def subject_names(subject: Any) -> list[Any]:
    """Return the argument `subject` as a list of distinct names."""
    names = (
        list(subject) if isinstance(subject, list | tuple | pd.Index | np.ndarray) else [subject]
    )
    if not names or not all(isinstance(name, str | int | np.integer) for name in names):
        raise TypeError(
            "subject must be the name of a column, or a list of names such as ['site', 'id'], "
            f"not {cells.shown(subject)}."
        )
    if len(set(names)) < len(names):
        raise ValueError(f"subject={names} names a column twice. Name each once.")
    return [plain(name) for name in names]


def subject_attrs(names: Sequence[Any], stored: Sequence[str]) -> dict[str, str]:
    """Return the coordinate's attributes; `stored` are the covariates that make the label."""
    attrs = {"long_name": "/".join(map(str, names))}
    return attrs | {"columns": json.dumps(list(stored))} if stored else attrs


def reuse_advice(
    keys: Sequence[Any],
    ids: pd.Series,
    subject: np.ndarray,
    t: np.ndarray,
    names: Sequence[Any],
    covariates: Sequence[np.ndarray],
    values: Sequence[np.ndarray],
) -> str:
    """Return what to say if some column splits an id's rows into whole series; else ""."""
    seen = ~np.isnan(values)
    rows = np.flatnonzero(seen[seen.sum(axis=1).argmax()])  # so that a visit's parts count once
    if subject.max() >= _EXAMINED:
        counts = np.bincount(subject[rows], minlength=1)
        rows = rows[np.isin(subject[rows], np.argsort(-counts, kind="stable")[:_EXAMINED])]
    rows = rows[np.argsort(subject[rows], kind="stable")]
    if len(rows) < 4:
        return ""
    series = _Series(subject[rows], pd.factorize(t[rows], sort=True)[0])
    others = [name for name in names if name not in keys]
    groups = [name for name in others if _GROUP.fullmatch(str(name))]
    traits = [name for name in others if _TRAIT.fullmatch(str(name))]
    codes = {
        name: pd.factorize(column[rows], use_na_sentinel=False)[0]
        for name, column in sorted(
            zip(names, covariates, strict=True), key=lambda pair: pair[1].dtype != object
        )
        if name in (others if series.may_restart else groups + traits)
    }
    found = series.splitting(codes) if series.may_restart else ()
    for name in () if found else groups:
        explained = (series.explains(codes[name], codes[trait]) for trait in traits)
        if series.run_side_by_side(codes[name]) or any(explained):
            found = (name,)
            break
    if not found or any(_REPLICATE.fullmatch(str(name)) for name in found):
        return ""
    group = visit_codes(series.subject, _combined([codes[name] for name in found]))
    example = ids.iloc[rows[np.argmax(series.same_subject & (np.diff(group) != 0))]]
    wanted = json.dumps([*map(str, found), *map(str, keys)], ensure_ascii=False)
    return (
        f"The id {cells.shown(example)} in column {ids.name!r} has a series of its own under each "
        f"of several values of {cells.listing([repr(name) for name in found])}. If these are "
        f"different subjects or curves, pass subject={wanted}; if different measurements, give "
        "each a column of its own."
    )


def _combined(codes: Sequence[np.ndarray]) -> np.ndarray:
    return codes[0] if len(codes) == 1 else visit_codes(*codes)


class _Series:
    """Rows gathered by subject, each subject's in the order of the table."""

    def __init__(self, subject: np.ndarray, location: np.ndarray) -> None:
        self.subject, self.location = subject, location
        self.same_subject = np.diff(subject) == 0
        self.repeats = pd.Series(visit_codes(subject, location)).duplicated().to_numpy()
        self.restarts = self.same_subject & (np.diff(location) < 0)
        self.in_order = 3 <= self.restarts.sum() <= len(subject) / 3
        self.may_restart = self.in_order or self.repeats.sum() > 1

    def splitting(self, codes: dict[Any, np.ndarray]) -> tuple[Any, ...]:
        """Return the column, or else the two, with the fewest values that split the series."""
        n_rows, n_subjects = len(self.subject), len(np.unique(self.subject))
        names = [
            name
            for name in sorted(codes, key=lambda name: codes[name].max())
            if n_subjects <= visit_codes(self.subject, codes[name]).max() < n_rows / 1.5
        ]
        tried = [(name,) for name in names] + list(itertools.combinations(names[:_MOST_PAIRED], 2))
        found = [each for each in tried if self._splits(_combined([codes[x] for x in each]))]
        # A measurement such as age may split them too, but has more values than the cause.
        return min(found, key=lambda each: _combined([codes[x] for x in each]).max(), default=())

    def run_side_by_side(self, codes: np.ndarray) -> bool:
        """Tell whether many ids have several groups, which nearly always span the same stretch."""
        table = pd.DataFrame({"subject": self.subject, "group": codes, "t": self.location})
        spans = table.groupby(["subject", "group"])["t"].agg(["min", "max"]).groupby("subject")
        several = spans.size() > 1
        overlap = (spans["min"].max() < spans["max"].min())[several]
        return bool(several.sum() >= max(3, len(several) / 2) and overlap.mean() >= 0.7)

    def explains(self, codes: np.ndarray, trait: np.ndarray) -> bool:
        """Tell whether a lifelong trait differs within many ids, but never within their groups."""
        group = visit_codes(self.subject, codes)
        n_subjects = len(np.unique(self.subject))
        n_changes = visit_codes(self.subject, trait).max() + 1 - n_subjects
        constant = visit_codes(group, trait).max() == group.max()
        return bool(constant and n_changes >= max(3, n_subjects / 5))

    def _splits(self, codes: np.ndarray) -> bool:
        group = visit_codes(self.subject, codes)
        changes = self.same_subject & (np.diff(group) != 0)
        if not changes.any() or group.max() >= len(group) / 1.5:
            return False
        if self.repeats.sum() > 1:
            left = pd.Series(visit_codes(group, self.location)).duplicated().sum()
            varied = np.unique(self.subject[1:][changes])
            repeated = np.isin(varied, self.subject[self.repeats]).mean()
            if left <= self.repeats.sum() / 10 and repeated >= 0.8:
                return True
        return self.in_order and self._restarts_with(group, changes)

    def _restarts_with(self, group: np.ndarray, changes: np.ndarray) -> bool:
        """Tell whether time starts again just where the group changes, over the same stretch."""
        if (self.restarts & ~changes).any() or self.restarts[changes].mean() < 0.9:
            return False
        if (np.diff(group) < 0).any():  # a group comes back, so it is not one series
            return False
        last = pd.Series(self.location).groupby(group).transform("max").to_numpy()
        first = pd.Series(self.location).groupby(group).transform("min").to_numpy()
        return bool((last[1:] > first[:-1])[changes].mean() >= 0.9)


def by_subject(name: str, values: Any, data: xr.Dataset) -> Any:
    """Return an argument in the order of the subjects if it has their labels; else as it is."""
    subjects = data.indexes["subject"]
    if isinstance(values, xr.DataArray) and "subject" in values.indexes:
        values = values.to_series()
    values = pd.Series(values) if isinstance(values, Mapping) else values
    if not isinstance(values, pd.Series):
        return values
    index = values.index
    if isinstance(index, pd.MultiIndex):
        index = pd.Index(labels.joined([own for _, own in index.to_frame().items()]))
    given, wanted = (pd.Index([*map(labels.as_label, own)]) for own in (index, subjects))
    if given.is_unique and (position := given.get_indexer(wanted)).min() >= 0:
        return values.iloc[position]
    if index.name is None and index.equals(pd.RangeIndex(len(subjects))):  # which is no label
        return values
    wrong = given[given.duplicated()] if given.has_duplicates else wanted.difference(given)
    raise ValueError(
        f"{name} is matched to the subjects by its index, which must hold each once, but "
        f"{'repeats' if given.has_duplicates else 'lacks'} {wrong[0]!r}. To match by position, "
        "pass its .values."
    )
