"""Reading a table from a file, as people really save it."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from fdmix.data.build import Responses, check_arguments, lay_out, require_names, shape_of
from fdmix.data.points import Location, location_names
from fdmix.data.scalars import declared
from fdmix.specs import choice
from fdmix.tables.files import dates, formats, spelling
from fdmix.tables.files.header import Wanted
from fdmix.tables.missing import Codes, MissingValues
from fdmix.tables.shapes import without_blank_rows
from fdmix.tables.subjects import Subject, subject_names


def read_table(
    path: str | os.PathLike[str],
    *,
    subject: Subject,
    t: Location,
    responses: Responses,
    layout: str | None = None,
    wide: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    visit_times: Mapping[Any, Any] | None = None,
    missing_values: MissingValues = None,
) -> xr.Dataset:
    """Read a CSV, TSV, xlsx or Parquet file, and lay it out for fitting.

    The format, encoding, separator, header row, decimal mark and spelling of dates are found from
    the contents. Where the file allows two readings, an error names the argument that settles it.

    Parameters
    ----------
    path : str or path
        A local file. Text may be compressed with gzip, bzip2, xz or zip.
    subject, t, responses, layout, wide, visit_times, missing_values
        As in `from_dataframe`. Column names match whatever their case and surrounding spaces.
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
    keys, where, once = subject_names(subject), location_names(t), declared(responses)
    codes = Codes(missing_values, [*keys, *where])
    shape = shape_of(keys, where, families, once, wide, visit_times)
    wanted = Wanted(*shape.names, shape.wide)
    source = formats.load(Path(path).expanduser(), wanted, sheet, encoding, separator)
    if isinstance(source, pd.DataFrame):
        table = source.set_axis(wanted.rename(list(source.columns)), axis=1)
    else:
        table = wanted.table(source.rows, source.merged)
    with shape.long(table) as df:
        if not isinstance(source, pd.DataFrame):
            df = codes.blank_all(wanted.fill_ids(df))
            df = spelling.read_cells(df, wanted, families, source.separator, decimal, date_format)
        df = codes.blank_all(without_blank_rows(df)).copy(deep=False)
        require_names([*keys, *where], list(df.columns), "column")
        df[where[0]] = dates.read_dates(written := df[where[0]], date_format)
        data = lay_out(df, keys, where, families, once, layout, codes)
    dates.note_order(data, written, date_format)
    return data
