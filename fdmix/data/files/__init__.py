"""Reading a table from a file, as people really save it."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from fdmix.data.build import Responses, check_arguments, exposures, from_dataframe
from fdmix.data.files import dates, formats, spelling
from fdmix.data.files.header import Wanted
from fdmix.data.files.wide import Wide
from fdmix.data.missing import Codes, MissingValues
from fdmix.data.subjects import Subject, subject_names
from fdmix.data.summaries import without_summaries
from fdmix.specs import choice


def read_table(
    path: str | os.PathLike[str],
    *,
    subject: Subject,
    t: str,
    responses: Responses,
    layout: str | None = None,
    wide: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    visit_times: Mapping[str, Any] | None = None,
    missing_values: MissingValues = None,
) -> xr.Dataset:
    """Read a CSV, TSV, xlsx or Parquet file, and lay it out for fitting.

    The format, encoding, separator, header row, decimal mark and spelling of dates are found from
    the contents. Where the file allows two readings, an error names the argument that settles it.

    Parameters
    ----------
    path : str or path
        A local file. Text may be compressed with gzip, bzip2, xz or zip.
    subject, t, responses, layout, missing_values
        As in `from_dataframe`. Column names match whatever their case and surrounding spaces.
    wide : str, optional
        For a table with one column per location, the pattern of those columns' names, such as
        ``"{response}_{t}"``, or ``"day{t}"`` with one response. `t` then names the locations.
        With ``"{response}_{visit}"``, `t` has a column for each visit too, such as ``age_1``.
    sheet : str or int, optional
        A workbook's sheet, by name or from 0. By default, the one that holds the columns.
    encoding : str, optional
        Such as "cp1252".
    separator : str, optional
        One character; " " stands for any run of spaces.
    decimal : {".", ","}, optional
    date_format : str, optional
        How `t` is written, such as ``"%d/%m/%Y"``.
    visit_times : dict, optional
        The times of a wide table's visits that have only a name, as ``{"bl": 0}`` for ``cal_bl``.
        A key may also be a whole column's name. None keeps the column as a covariate.

    Returns
    -------
    Dataset
        As from `from_dataframe`.
    """
    families = check_arguments(subject, t, responses, layout)
    if decimal is not None:
        choice("decimal", decimal, (".", ","))
    if separator is not None and not (isinstance(separator, str) and len(separator) == 1):
        raise ValueError(f"separator must be one character, such as ';', not {separator!r}.")
    if wide is None and visit_times is not None:
        raise ValueError("visit_times is for wide tables. Pass wide= too, as in '{response}_{t}'.")
    keys = tuple(subject_names(subject))
    codes = Codes(missing_values, [*keys, t])
    names = (keys, t, tuple(families), tuple(exposures(families)))
    times = {} if visit_times is None else visit_times
    wanted = Wanted(*names, None if wide is None else Wide(wide, times, *names))
    source = formats.load(Path(path).expanduser(), wanted, sheet, encoding, separator)
    if isinstance(source, pd.DataFrame):
        df = _long(source.set_axis(wanted.rename(list(source.columns)), axis=1), wanted)
        df = codes.blank_all(df)
    else:
        df = wanted.fill_ids(_long(wanted.table(source.rows, source.merged), wanted))
        df = codes.blank_all(df)
        df = spelling.read_cells(df, wanted, families, source.separator, decimal, date_format)
    if list(df.columns).count(t) == 1:
        df[t] = dates.read_dates(df[t], date_format)
    return from_dataframe(
        df, subject=subject, t=t, responses=families, layout=layout, missing_values=missing_values
    )


def _long(df: pd.DataFrame, wanted: Wanted) -> pd.DataFrame:
    """Return the rows that are data, one per subject and location."""
    df = without_summaries(df, wanted.subject, wanted.t)
    if wanted.wide is not None:
        return wanted.wide.lengthen(df)
    first = wanted.responses[0]
    numbered = re.compile(rf"{re.escape(str(first))}(\D{{0,6}})\d+", re.IGNORECASE)
    matches = [match for name in df.columns if (match := numbered.fullmatch(str(name)))]
    if first not in df.columns and len(matches) > 1:
        raise ValueError(
            f"There is no column {first!r}, but there are {matches[0][0]!r} and {matches[1][0]!r}. "
            f'For one column per visit, pass wide="{{response}}{matches[0][1]}{{t}}".'
        )
    return df
