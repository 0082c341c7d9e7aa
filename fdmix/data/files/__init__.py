"""Reading a table from a file, as people really save it."""

import os
from pathlib import Path

import pandas as pd
import xarray as xr

from fdmix.data.build import Responses, check_arguments, exposures, from_dataframe
from fdmix.data.files import dates, formats, spelling
from fdmix.data.files.header import Wanted
from fdmix.specs import choice


def read_table(
    path: str | os.PathLike[str],
    *,
    subject: str,
    t: str,
    responses: Responses,
    layout: str | None = None,
    wide: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
) -> xr.Dataset:
    """Read a CSV, TSV, xlsx or Parquet file, and lay it out for fitting.

    The format, encoding, separator, header row, decimal mark and spelling of dates are found from
    the contents. Where the file allows two readings, an error names the argument that settles it.

    Parameters
    ----------
    path : str or path
        A local file. Text may be compressed with gzip, bzip2, xz or zip.
    subject, t, responses, layout
        As in `from_dataframe`. Column names match whatever their case and surrounding spaces.
    wide : str, optional
        For a table with one column per location, the pattern of those columns' names, such as
        ``"{response}_{t}"``, or ``"day{t}"`` with one response. `t` then names the locations.
    sheet : str or int, optional
        A workbook's sheet, by name or from 0. By default, the one that holds the columns.
    encoding : str, optional
        Such as "cp1252".
    separator : str, optional
        One character; " " stands for any run of spaces.
    decimal : {".", ","}, optional
    date_format : str, optional
        How `t` is written, such as ``"%d/%m/%Y"``.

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
    wanted = Wanted(subject, t, tuple(families), tuple(exposures(families)), wide)
    source = formats.load(Path(path).expanduser(), wanted, sheet, encoding, separator)
    if isinstance(source, pd.DataFrame):
        df = wanted.lengthen(source.set_axis(wanted.rename(list(source.columns)), axis=1))
    else:
        df = wanted.lengthen(wanted.table(source.rows))
        df = spelling.read_cells(df, wanted, families, source.separator, decimal, date_format)
    if list(df.columns).count(t) == 1:
        df[t] = dates.read_dates(df[t], date_format)
    return from_dataframe(df, subject=subject, t=t, responses=families, layout=layout)
