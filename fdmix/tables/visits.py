"""Tables that spread a subject or a visit over several rows, as REDCap's exports do."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fdmix.errors import warn
from fdmix.tables import cells

_REDCAP = re.compile(r"redcap_.*|event name|repeat (instrument|instance)", re.IGNORECASE)
_EVENT = re.compile(r"redcap_event_name|event name", re.IGNORECASE)
_INSTRUMENT = re.compile(r"redcap_repeat_instrument|repeat instrument", re.IGNORECASE)


def visit_codes(subject: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Return a code for each pair of subject and location; a row without a location is alone."""
    location, distinct = pd.factorize(t)
    key = np.where(location < 0, -1 - np.arange(len(t)), subject * len(distinct) + location)
    return pd.factorize(key)[0]


def split_visits(visit: np.ndarray, values: Sequence[np.ndarray]) -> np.ndarray:
    """Tell for each visit whether its rows are parts of one record, and not replicates."""
    several = np.bincount(visit) > 1
    if not several.any():
        return several
    twice = np.any([np.bincount(visit, ~np.isnan(y)) > 1 for y in values], axis=0)
    split = several & ~twice
    # Where replicates are the rule, a visit with one value has lost the others.
    return split & (split.sum() > twice.sum())


def _sole(group: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a row of each group that holds a value, or -1, and whether its rows disagree."""
    codes = pd.factorize(column)[0]
    known = np.flatnonzero(codes >= 0)
    source = np.full(group.max() + 1, -1)
    source[group[known]] = known
    differs = codes[known] != codes[source[group[known]]]
    return source, np.bincount(group[known], differs, len(source)) > 0


def _shared(group: np.ndarray, column: np.ndarray, among: Any = True) -> np.ndarray:
    """Fill the gaps of the groups `among` those that hold just one value."""
    source, disagree = _sole(group, column)
    fill = ((source >= 0) & ~disagree & among)[group]
    return column[np.where(fill, source[group], np.arange(len(group)))]


def _events(names: Sequence[Any], covariates: Sequence[np.ndarray]) -> np.ndarray | None:
    pairs = zip(names, covariates, strict=True)
    return next((column for name, column in pairs if _EVENT.fullmatch(str(name))), None)


def locate_by_event(
    subject: np.ndarray,
    t: pd.Series,
    observed: np.ndarray,
    names: Sequence[Any],
    covariates: Sequence[np.ndarray],
) -> pd.Series:
    """Give an instrument's row without a location the only one that its REDCap event has."""
    events, lost = _events(names, covariates), t.isna().to_numpy() & observed
    if events is None or not lost.any():
        return t
    filled = _shared(visit_codes(subject, events), t.to_numpy())
    if (found := lost & pd.notna(filled)).any():
        warn(
            f"Column {t.name!r} is empty in {found.sum():,} row(s) with a response, such as "
            f"{cells.row_name(t, int(found.argmax()))}. Each took the value of the same record "
            "and event. If that is wrong, fill them in."
        )
    return t.mask(found, filled)


def spread_first_rows(
    subject: np.ndarray, t: np.ndarray, names: Sequence[Any], covariates: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """Return the covariates, with those given only at each subject's start on all its rows."""
    result = list(covariates)
    gaps = {k: gap for k, column in enumerate(result) if (gap := pd.isna(column)).any()}
    if not gaps:
        return result
    location = pd.factorize(t, sort=True)[0]
    unplaced, n_subjects = location < 0, subject.max() + 1
    earliest = np.full(n_subjects, location.max())
    np.minimum.at(earliest, subject[~unplaced], location[~unplaced])
    starts = [location == earliest[subject], ~pd.Series(subject).duplicated().to_numpy()]
    redcap, events = any(_REDCAP.fullmatch(str(name)) for name in names), _events(names, result)
    guessed = []
    for k, gap in gaps.items():
        placed = ~gap & ~unplaced
        once = any(start[placed].all() for start in starts)
        if events is not None and np.bincount(subject[~gap], minlength=1).max() == 1:
            once = once or len(pd.unique(events[~gap])) == 1
        if not once or _REDCAP.fullmatch(str(names[k])) or _sole(subject, result[k])[1].any():
            continue
        filled = _shared(subject, result[k])
        if redcap or not placed.any():
            result[k] = filled
        elif 2 * len(np.unique(subject[~gap])) >= n_subjects and pd.notna(filled[gap]).any():
            result[k] = filled
            guessed.append(repr(names[k]))
    if guessed:
        warn(
            f"Only each subject's first row gives {cells.listing(guessed)}, so that value was "
            "taken for all its rows. If it changes with time, fill in the other rows."
        )
    return result


def join_split_visits(
    subject: np.ndarray,
    t: np.ndarray,
    values: Sequence[np.ndarray],
    names: Sequence[Any],
    covariates: Sequence[np.ndarray],
) -> tuple[Any, list[np.ndarray], list[np.ndarray]]:
    """Make one row of a visit's parts, and return the rows to keep, responses and covariates.

    Parts that disagree on a covariate stay apart, so that each response keeps its own value.
    """
    visit = visit_codes(subject, t)
    split = split_visits(visit, values)
    if not split.any():
        return slice(None), list(values), list(covariates)
    disagree = [_sole(visit, column)[1] & split for column in covariates]
    forms = [
        each.any() and (bool(_REDCAP.fullmatch(str(name))) or _names_forms(column, values))
        for name, column, each in zip(names, covariates, disagree, strict=True)
    ]
    apart = [each for each, form in zip(disagree, forms, strict=True) if not form]
    whole = split & ~np.any(apart, axis=0)
    keep = ~(whole[visit] & pd.Series(visit).duplicated().to_numpy())
    merged = [_shared(visit, column, split) for column in covariates]
    for k in np.flatnonzero(forms):
        merged[k] = _listed(visit, merged[k], disagree[k] & whole)
    return keep, [_shared(visit, y, whole)[keep] for y in values], [x[keep] for x in merged]


def names_occasions(name: Any) -> bool:
    """Tell whether a column names REDCap's events or its repeating instruments."""
    return bool(_EVENT.fullmatch(str(name)) or _INSTRUMENT.fullmatch(str(name)))


def not_asked(name: Any, labels: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Mark the cells of events or instruments that never ask for the response that is `seen`."""
    codes, distinct = pd.factorize(labels.ravel())
    forms = [set(str(label).split("+")) - {""} for label in distinct]
    known = codes >= 0
    counts = np.bincount(codes[known], seen.ravel()[known], len(forms))
    answers: Counter[str] = Counter()
    for each, count in zip(forms, counts, strict=True):
        answers.update(dict.fromkeys(each, int(count)))
    asking = set(+answers)
    if _INSTRUMENT.fullmatch(str(name)):  # the response's own is at every visit that has it
        asking = {form for form in asking if answers[form] == seen.sum()} or asking
        # Other instruments that are filled in at most of those visits mark a visit too.
        asking |= {form for form in answers if 2 * answers[form] > seen.sum()}
    other = np.array([*(bool(each) and not each & asking for each in forms), False])
    return other[codes].reshape(labels.shape) & ~seen


def _names_forms(column: np.ndarray, values: Sequence[np.ndarray]) -> bool:
    """Tell whether a label only says which responses its row holds, as "labs" does."""
    return column.dtype == object and all(len(pd.unique(column[~np.isnan(y)])) < 2 for y in values)


def _listed(visit: np.ndarray, column: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Return the column as text, with all the labels of each visit `among`, as "labs+vitals"."""
    text = cells.as_text(pd.Series(column, dtype=object)).str.removesuffix(".0")
    rows = among[visit] & text.notna().to_numpy()
    lists = text[rows].groupby(visit[rows]).agg(lambda labels: "+".join(sorted(set(labels))))
    return np.where(among[visit], lists.reindex(visit).to_numpy(object), text.to_numpy(object))
