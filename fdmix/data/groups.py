"""Groups of subjects: what the argument `groups` names, and who belongs to which."""

import itertools
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.data.covariates import has_covariate, subject_values, who_varies
from fdmix.specs import plain
from fdmix.tables import cells, labels

# A level's name labels a source of variance and a dimension, beside these.
_TAKEN = ("subject", "noise", "chain", "draw", "response", "t", "component", "scale")


class Members(NamedTuple):
    """Who belongs to which group of one level."""

    group: np.ndarray  # (subject,): a position in `labels`
    labels: np.ndarray  # (group,)

    def lie_within(self, other: "Members") -> bool:
        """Return whether each of these groups has all of its subjects in one of the other's."""
        parent = np.zeros(len(self.labels), np.int64)
        parent[self.group] = other.group
        return bool((parent[self.group] == other.group).all())


@dataclass(frozen=True)
class Grouping:
    """One level: a group is the subjects who agree in all of some columns."""

    name: str
    columns: tuple[str, ...]

    def members(self, data: xr.Dataset) -> Members:
        """Return the groups of `data`, sorted. Several columns make a label such as "a/7"."""
        columns = [_column(data, name) for name in self.columns]
        if len(columns) > 1:
            joined = labels.joined(columns).cat
            return Members(joined.codes.to_numpy(np.int64), joined.categories.to_numpy(str))
        group, distinct = pd.factorize(columns[0], sort=True)
        values = distinct.to_numpy()
        if values.dtype.kind == "f" and (values % 1 == 0).all() and abs(values).max() < 2**63:
            values = values.astype(np.int64)
        text = values.dtype.kind not in "iuf"
        return Members(group, distinct.astype(str).to_numpy(str) if text else values)


def group_terms(groups: Any) -> list[str]:
    """Return the argument `groups` as a list of its terms, such as "school/class"."""
    if groups is None:
        return []
    terms = list(groups) if isinstance(groups, list | tuple | Mapping | pd.Index) else [groups]
    if not all(isinstance(term, str) and term.strip() for term in terms):
        raise TypeError(
            "groups must name columns: 'person', or 'school/class' if nested, or "
            f"['speaker', 'word'] if crossed, not {cells.shown(groups)}."
        )
    return [str(term) for term in terms]


def groupings(data: xr.Dataset, groups: Any) -> dict[Grouping, str]:
    """Return the levels that `groups` names, each outer one first, with the term that names it."""
    found: dict[frozenset[str], tuple[str, tuple[str, ...], str]] = {}
    for term in group_terms(groups):
        parts = _split(data, term, "/")
        columns: list[str] = []
        for depth, part in enumerate(parts, start=1):
            columns = list(dict.fromkeys([*columns, *_split(data, part, ":")]))
            if frozenset(columns) not in found or depth == len(parts):
                found[frozenset(columns)] = part, tuple(columns), term
    names, levels = [name for name, _, _ in found.values()], {}
    for name, own, term in found.values():
        name = ":".join(own) if names.count(name) > 1 else name
        levels[Grouping(f"{name}_" if name in _TAKEN else name, own)] = term
    return levels


def group_columns(data: xr.Dataset, groups: Any) -> list[str]:
    """Return the columns that `groups` reads."""
    return list(dict.fromkeys(name for own in groupings(data, groups) for name in own.columns))


def checked_members(data: xr.Dataset, levels: Sequence[Grouping]) -> list[Members]:
    """Return each level's groups; refuse a level whose variance cannot be told from another."""
    members = [level.members(data) for level in levels]
    for level, own in zip(levels, members, strict=True):
        name = "/".join(level.columns)
        if len(own.labels) == 1:
            raise ValueError(
                f"All subjects are in one group of {name!r}, {plain(own.labels[0])!r}, whose curve "
                "cannot be told from the mean. Leave it out of groups."
            )
        if len(own.labels) == len(own.group):
            raise _one_per_subject(name)
    for (one, first), (other, second) in itertools.combinations(
        zip(levels, members, strict=True), 2
    ):
        if first.lie_within(second) and second.lie_within(first):
            raise ValueError(
                f"{one.name!r} and {other.name!r} make the same groups of subjects, so their "
                "variances cannot be told apart. Keep one of them in groups."
            )
    return members


def _split(data: xr.Dataset, text: str, mark: str) -> list[str]:
    return [text] if has_covariate(data, text) else [part.strip() for part in text.split(mark)]


def _one_per_subject(name: str) -> ValueError:
    return ValueError(
        f"Each group of {name!r} is a single subject, so its curve cannot be told from the "
        "subject's own. Leave it out of groups. If each has several curves, name the column that "
        f"tells them apart when the data are read, as in subject={json.dumps([name, 'day'])}."
    )


def _column(data: xr.Dataset, name: str) -> pd.Series:
    if not has_covariate(data, name) and name == data["subject"].attrs.get("long_name", "subject"):
        raise _one_per_subject(name)
    values, varies = subject_values(data, name)
    subjects = data["subject"].values
    if varies.any():
        own = str(data["subject"].attrs.get("long_name", "id")).split("/")
        raise ValueError(
            f"The group {name!r} varies within {who_varies(data, name, varies)}, but a subject "
            "belongs to one group. If each value has a curve of its own, read the data with "
            f"subject={json.dumps([*own, name], ensure_ascii=False)}; otherwise correct it."
        )
    if (lacking := values.isna().to_numpy()).any():
        raise ValueError(
            f"The group {name!r} is missing for {lacking.sum():,} subject(s), such as "
            f"{plain(subjects[lacking][0])!r}. Fill it in, with a label of its own for a subject "
            'that shares no group, or pass missing_covariates="drop" to leave them out of a fit.'
        )
    return values
