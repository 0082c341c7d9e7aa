"""Building the Dataset from a DataFrame."""

import json
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.data import columns, scalars
from fdmix.data.dataset import response_coords, unsuited
from fdmix.data.layout import Layout, subject_codes
from fdmix.data.locations import location_values
from fdmix.data.points import Location, Points, location_names, require_locations
from fdmix.data.suspects import UNREAD, real_values
from fdmix.errors import warn
from fdmix.families import Family, InvalidValue, Scalar, as_family
from fdmix.limits import check_memory
from fdmix.specs import choice
from fdmix.tables import cells, labels, typed, visits
from fdmix.tables.missing import Codes, MissingValues, advice
from fdmix.tables.shapes import Shape
from fdmix.tables.subjects import Subject, reuse_advice, subject_attrs, subject_names

Responses = Mapping[str, str | Family | Scalar]


def from_dataframe(
    df: pd.DataFrame,
    *,
    subject: Subject,
    t: Location,
    responses: Responses,
    layout: str | None = None,
    wide: str | None = None,
    visit_times: Mapping[Any, Any] | None = None,
    missing_values: MissingValues = None,
) -> xr.Dataset:
    """Lay out a table for fitting: by default a long one, with a row per subject and location.

    Parameters
    ----------
    df : DataFrame
        Rows may come in any order. NaN in a response marks that cell as missing.
    subject : str or list of str
        The column, or index level, of the subjects' ids. Several make one label, such as
        ``"a/7"`` for ``["arm", "id"]``, and each is kept as a covariate.
    t : str or list of two
        The column, or index level, of the locations: numbers, dates or durations. Two columns of
        numbers, such as ``["x", "y"]``, make a surface.
    responses : dict
        Each response's column and its family. That is a name: "gaussian", "student", "gamma",
        "beta", "binary", "ordinal", "poisson", "negative_binomial" or "count". Or it is a family
        with options, such as ``fdmix.Binary(link="logit")`` or ``fdmix.Censored(upper=10)``.
        ``fdmix.Scalar("binary")`` is a response with one value for each subject.
    layout : {"grid", "ragged"}, optional
        By default a grid, unless subjects share few locations or a location repeats.
    wide : str, optional
        For a table with one column per location, the pattern of those columns' names, such as
        ``"{response}_{t}"``, or ``"day{t}"`` with one response. `t` then names the locations.
        With ``"{response}_{visit}"``, `t` has a column for each visit too, such as ``age_1``.
    visit_times : dict, optional
        The times of visits that have only a name, as ``{"bl": 0}`` for a ``bl`` in the column `t`
        or for a wide table's ``cal_bl``. For a wide table a key may also be a whole column's
        name, and the time None keeps that column as a covariate.
    missing_values : list or dict, optional
        Numbers or text that stand for a missing value: ``[-999, "refused"]`` in every response
        and covariate, or ``{"age": [99]}`` in the columns named.

    Returns
    -------
    Dataset
        ``y(subject, response, t)``, or ``y(subject, response, obs)`` with ``t(subject, obs)``,
        and ``family(response)``. Every other column is a covariate over subject, location or both.
        On a surface `t` numbers the sorted points, and the two columns are its coordinates. If
        one of them is named "y", it is stored as ``y_``; formulas and results still call it ``y``.

    Examples
    --------
    >>> df = fdmix.datasets.load("pbcseq")
    >>> responses = {"log_bili": "gaussian", "hepato": "binary"}
    >>> data = fdmix.from_dataframe(df, subject="id", t="year", responses=responses)
    """
    if not isinstance(df, pd.DataFrame):
        raise TypeError(
            f"df must be a pandas DataFrame, not {type(df).__name__}. "
            "For a file use fdmix.read_table, and for a Dataset fdmix.from_xarray."
        )
    families = check_arguments(subject, t, responses, layout)
    keys, where, once = subject_names(subject), location_names(t), scalars.declared(responses)
    codes = Codes(missing_values, [*keys, *where])
    df = columns.with_categoricals(df)
    with shape_of(keys, where, families, once, wide, visit_times).long(df) as rows:
        return lay_out(codes.blank_all(rows), keys, where, families, once, layout, codes)


def shape_of(
    keys: list[str],
    t: list[str],
    families: Mapping[str, Family],
    once: Collection[str],
    wide: str | None,
    visit_times: Mapping[Any, Any] | None,
) -> Shape:
    """Return what a table must look like. In a wide one, a scalar has a single column."""
    if len(t) > 1 and (wide is not None or visit_times):
        raise ValueError(
            f"{'visit_times' if wide is None else 'wide'} is for locations along a line. For a "
            "surface give a row to each subject and point, or use fdmix.from_xarray."
        )
    curves = [name for name in families if name not in once] or list(families)
    others = [*exposures(families), *t[1:], *(name for name in families if name not in curves)]
    return Shape(keys, t[0], curves, others, wide, visit_times)


def lay_out(
    df: pd.DataFrame,
    keys: list[str],
    t: list[str],
    families: dict[str, Family],
    once: Collection[str],
    layout: str | None,
    codes: Codes,
) -> xr.Dataset:
    """Return the Dataset of a long table whose rows are all data, and whose `codes` are NaN."""
    require_names([*keys, *t, *families, *exposures(families)], list(df.columns), "column")
    require_names(codes.columns, list(df.columns), "missing_values column")
    others = [k for k, name in enumerate(df.columns) if name not in (*t, *families, *keys)]
    ids, covariates = read_subjects([df[name] for name in keys])
    names = [*keys[: len(covariates)], *df.columns[others]]
    values, families = encode(df, families)
    covariates += [columns.covariate_values(df.iloc[:, k]) for k in others]
    for k, (read, _) in zip(others, covariates[len(names) - len(others) :], strict=True):
        for text in typed.lost_labels(df.iloc[:, k], read):
            names.append(text.name)
            covariates.append(columns.covariate_values(text))

    arrays = [column for column, _ in covariates]
    person, single = subject_codes(ids)[0], {}
    for p, name in enumerate(families):
        if name in once:
            single[p] = scalars.per_subject(df[name], values[p], person)
            values[p] = np.full(len(df), np.nan)
    observed = np.asarray(~np.isnan(values).all(axis=0))
    points = Points.of([df[name] for name in t], observed, codes) if len(t) > 1 else None
    locations, t_attrs = location_values(points.numbers if points else df[t[0]])
    locations = visits.locate_by_event(person, locations, observed, names, arrays)
    require_locations(locations, observed)
    for own in single.values():
        locations = scalars.with_a_place(locations, person, ~np.isnan(own))
    times = locations.to_numpy()
    arrays = visits.spread_first_rows(person, times, names, arrays)
    reuse = reuse_advice(keys, ids, person, times, names, arrays, values)
    keep, values, arrays = visits.join_split_visits(person, times, values, names, arrays)
    ids, locations = ids.iloc[keep], locations.iloc[keep]
    covariates = [(column, attrs) for column, (_, attrs) in zip(arrays, covariates, strict=True)]

    plan = Layout.of(ids, locations, [*values, *arrays], layout, reuse)
    if reuse:
        warn(f"{reuse} As it is, they count as one subject.")
    dims = [plan.dims_of(column) for column, _ in covariates]
    plan.check_size(len(values) + sum(len(each) == 2 for each in dims) + (plan.dim == "obs"))

    y = np.empty((plan.shape[0], len(values), plan.shape[1]))
    for position, column in enumerate(values):
        y[:, position] = plan.spread(column, ("subject", plan.dim)).values
    variables = [
        xr.Variable(over, plan.spread(column, over).data, attrs)
        for (column, attrs), over in zip(covariates, dims, strict=True)
    ]
    where = plan.spread(locations.to_numpy(), ("t",) if plan.dim == "t" else ("subject", "obs"))
    where.attrs = t_attrs
    for position, own in single.items():
        y[:, position] = np.where(pd.notna(where.values), own[:, None], np.nan)
    data = assemble(y, plan.subjects, keys, where, families, names, variables, codes)
    data = data.assign_coords(response_coords(families, list(map(str, once))))
    return points.attached(data) if points else data


def check_arguments(
    subject: Subject, t: Location, responses: Responses, layout: Any
) -> dict[str, Family]:
    """Check what the builders' arguments say by themselves, and return the families."""
    if not isinstance(responses, Mapping) or not responses:
        raise TypeError(
            "responses must map each response's column to its family, as in "
            f"{{'cal': 'gaussian', 'bop': 'binary'}}, not {responses!r}."
        )
    keys, where = subject_names(subject), location_names(t)
    if {*where} & {*keys} or any(name in responses for name in (*keys, *where)):
        raise ValueError(
            f"subject={subject!r}, t={t!r} and responses={list(responses)} must name "
            "different columns."
        )
    if layout is not None:
        choice("layout", layout, ("grid", "ragged"))
    families = {}
    for name, family in responses.items():
        try:
            families[name] = as_family(family)
        except ValueError as error:
            raise ValueError(f"Response {name!r}: {error}") from None
    return families


def exposures(families: Mapping[str, Family]) -> list[str]:
    """Return the covariates that the families themselves need."""
    return [family.exposure for family in families.values() if family.exposure is not None]


def require_names(needed: Sequence[Any], known: Sequence[Any], what: str) -> None:
    """Refuse a name that is absent, or present twice."""
    for name in needed:
        if name not in known:
            parts = [part.strip() for part in str(name).split(",")]
            hint = cells.suggest(name, known)
            if len(parts) > 1 and all(part in known for part in parts):
                listed = json.dumps(parts, ensure_ascii=False)
                hint = f"To name several, pass subject={listed}, or for a surface t={listed}."
            raise ValueError(f"There is no {what} {name!r}. {hint}")
        if known.count(name) > 1:
            raise ValueError(f"There are {known.count(name)} {what}s {name!r}. Rename all but one.")


def read_subjects(
    given: Sequence[pd.Series],
) -> tuple[pd.Series, list[tuple[np.ndarray, dict[str, str]]]]:
    """Return each row's subject and, if several columns make it, those as covariates."""
    parts = [columns.subject_values(column) for column in given]
    for part in parts:
        if (lost := part.isna()).any():
            message = (
                f"the subject is missing ({lost.sum():,} such rows). Fill it in, or drop them."
            )
            if lost.mean() > 1 / 3 and not lost.iloc[0]:
                message += (
                    f" If each id holds for the rows below it, use df[{part.name!r}].ffill()."
                )
            cells.fail(part, int(np.argmax(lost)), message)
    if len(parts) == 1:
        return parts[0], []
    return labels.joined(parts), list(map(columns.part_values, given, parts))


def encode(
    table: Any, families: Mapping[str, Family]
) -> tuple[list[np.ndarray], dict[str, Family]]:
    """Return the responses of a table as floats, and their families with the levels settled."""
    values, settled = [], {}
    for name, family in families.items():
        y, settled[str(name)] = columns.response_values(table[name], family)
        values.append(y)
        if family.exposure is not None:
            exposure = table[family.exposure]
            amount = pd.to_numeric(exposure, errors="coerce").to_numpy(float, na_value=np.nan)
            amount = np.where(np.isnan(amount) & exposure.notna(), -1, amount)
            try:
                family.check_exposure(y, amount)
            except InvalidValue as error:
                hint = advice(exposure.name, exposure.iloc[error.position])
                reason = f"{unsuited(name, family, error)}{hint}"
                cells.refuse(exposure, np.arange(len(y)) == error.position, reason)
            y[amount == 0] = np.nan
    return values, settled


def assemble(
    y: np.ndarray,
    subjects: np.ndarray,
    keys: Sequence[Any],
    t: xr.Variable,
    families: Mapping[str, Family],
    names: Sequence[Hashable],
    covariates: Sequence[xr.Variable],
    codes: Codes,
    *,
    unread: bool = False,
) -> xr.Dataset:
    """Return the Dataset. If several `keys` make the subjects, they lead the covariates.

    The cells of `unread` data are not looked at before they are validated.
    """
    for position, (name, family) in enumerate(() if unread else families.items()):
        codes.warn_of_others(name, y[:, position], real_values(family, y[:, position]))
    codes.warn_of_others(t.attrs["long_name"], t.values)
    variables = {"y": xr.Variable(("subject", "response", t.dims[-1]), y)}
    variables["y"].encoding = {UNREAD: codes} if unread else {}
    stored = columns.variable_names(names)
    for old, new, variable in zip(names, stored, covariates, strict=True):
        if unread and variable.ndim > 1 and variable.dtype.kind in "iuf":
            variable.encoding[UNREAD] = codes
        elif old not in keys and "levels" not in variable.attrs:
            codes.warn_of_others(old, variable.values)
        if str(old) != new:
            variable.attrs["column"] = str(old)
        if variable.dtype == object:
            variable.encoding["_FillValue"] = ""  # so that missing text comes back as NaN
        variables[new] = variable
    if subjects.dtype == object:
        longest = max(subjects, key=len)
        what = f"{len(subjects):,} ids as long as {cells.shown(longest)}"
        check_memory(4 * len(longest) * len(subjects), what, "Shorten that id.")
        subjects = subjects.astype(str)
    attrs = subject_attrs(keys, stored[: len(keys)] if len(keys) > 1 else [])
    coords = {"subject": ("subject", subjects, attrs), "t": t}
    return xr.Dataset(variables, coords | response_coords(families))
