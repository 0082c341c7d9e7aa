"""Building the Dataset from a DataFrame."""

import json
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.data import cells, columns, labels, visits
from fdmix.data.dataset import response_coords
from fdmix.data.layout import Layout, subject_codes
from fdmix.data.locations import location_values
from fdmix.data.missing import Codes, MissingValues, advice
from fdmix.data.shapes import Shape
from fdmix.data.subjects import Subject, reuse_advice, subject_attrs, subject_names
from fdmix.errors import warn
from fdmix.families import Family, as_family
from fdmix.limits import check_memory
from fdmix.specs import choice

Responses = Mapping[str, str | Family]


def from_dataframe(
    df: pd.DataFrame,
    *,
    subject: Subject,
    t: str,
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
    t : str
        The column, or index level, of the locations: numbers, dates or durations.
    responses : dict
        Each response's column and its family: "gaussian", "binary", "ordinal", "count", or a
        spec such as ``fdmix.Censored(upper=10)``.
    layout : {"grid", "ragged"}, optional
        By default a grid, unless subjects share few locations or a location repeats.
    wide : str, optional
        For a table with one column per location, the pattern of those columns' names, such as
        ``"{response}_{t}"``, or ``"day{t}"`` with one response. `t` then names the locations.
        With ``"{response}_{visit}"``, `t` has a column for each visit too, such as ``age_1``.
    visit_times : dict, optional
        The times of visits that have only a name, as ``{"bl": 0}`` for a ``bl`` in the column `t`
        or for a wide table's ``cal_bl``. There a key may also be a whole column's name, and None
        keeps the column as a covariate.
    missing_values : list or dict, optional
        Numbers or text that stand for a missing value: ``[-999, "refused"]`` in every response
        and covariate, or ``{"age": [99]}`` in the columns named.

    Returns
    -------
    Dataset
        ``y(subject, response, t)``, or ``y(subject, response, obs)`` with ``t(subject, obs)``,
        and ``family(response)``. Every other column is a covariate over subject, location or both.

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
    keys = subject_names(subject)
    codes = Codes(missing_values, [*keys, t])
    shape = Shape(keys, t, list(families), exposures(families), wide, visit_times)
    with shape.long(df) as rows:
        return lay_out(codes.blank_all(rows), keys, t, families, layout, codes)


def lay_out(
    df: pd.DataFrame,
    keys: list[str],
    t: str,
    families: dict[str, Family],
    layout: str | None,
    codes: Codes,
) -> xr.Dataset:
    """Return the Dataset of a long table whose rows are all data, and whose `codes` are NaN."""
    require_names([*keys, t, *families, *exposures(families)], list(df.columns), "column")
    require_names(codes.columns, list(df.columns), "missing_values column")
    others = [k for k, name in enumerate(df.columns) if name not in (t, *families, *keys)]
    ids, covariates = read_subjects([df[name] for name in keys])
    names = [*keys[: len(covariates)], *df.columns[others]]
    locations, t_attrs = location_values(df[t])
    values, families = encode(df, families)
    covariates += [columns.covariate_values(df.iloc[:, k]) for k in others]

    arrays = [column for column, _ in covariates]
    person, observed = subject_codes(ids)[0], np.asarray(~np.isnan(values).all(axis=0))
    locations = visits.locate_by_event(person, locations, observed, names, arrays)
    _require_locations(locations, observed)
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
    return assemble(y, plan.subjects, keys, where, families, names, variables, codes)


def check_arguments(
    subject: Subject, t: str, responses: Responses, layout: Any
) -> dict[str, Family]:
    """Check what the builders' arguments say by themselves, and return the families."""
    if not isinstance(responses, Mapping) or not responses:
        raise TypeError(
            "responses must map each response's column to its family, as in "
            f"{{'cal': 'gaussian', 'bop': 'binary'}}, not {responses!r}."
        )
    keys = subject_names(subject)
    if not isinstance(t, str | int | np.integer):
        raise TypeError(f"t must be the name of one column, not {t!r}.")
    if t in keys or any(name in responses for name in (*keys, t)):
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
                hint = f"To name several, pass subject={json.dumps(parts, ensure_ascii=False)}."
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
            bad = ~np.isnan(y) & exposure.notna().to_numpy() & ~(amount > 0)
            if bad.any():
                hint = advice(exposure.name, exposure[bad].iloc[0])
                reason = f"cannot be the exposure of {name!r}: it must be above 0.{hint}"
                cells.refuse(exposure, bad, reason)
    return values, settled


def _require_locations(locations: pd.Series, observed: np.ndarray) -> None:
    lost = locations.isna().to_numpy() & (observed | locations.isna().all())
    if lost.any():
        message = f"the location is missing ({lost.sum():,} such rows). Fill it in, or drop them."
        cells.fail(locations, int(np.argmax(lost)), message)


def assemble(
    y: np.ndarray,
    subjects: np.ndarray,
    keys: Sequence[Any],
    t: xr.Variable,
    families: Mapping[str, Family],
    names: Sequence[Hashable],
    covariates: Sequence[xr.Variable],
    codes: Codes,
) -> xr.Dataset:
    """Return the Dataset. If several `keys` make the subjects, they lead the covariates."""
    for position, (name, family) in enumerate(families.items()):
        limits = [getattr(family, limit, None) for limit in ("lower", "upper")]
        baseline = [start for start in (0, 1, 100) if (y[:, position, 0] == start).mean() > 0.8]
        codes.warn_of_others(name, y[:, position], [*limits, *baseline])
    codes.warn_of_others(t.attrs["long_name"], t.values)
    variables = {"y": xr.Variable(("subject", "response", t.dims[-1]), y)}
    stored = columns.variable_names(names)
    for old, new, variable in zip(names, stored, covariates, strict=True):
        if old not in keys and "levels" not in variable.attrs:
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
