import csv
import re
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import fdmix
from fdmix.tables.files import workbook
from tests.data.tables import ARGUMENTS, build, read, trial

pytestmark = pytest.mark.filterwarnings("error::fdmix.errors.FdmixWarning")
same = xr.testing.assert_identical


def edited(path, edit, df=None):
    book = openpyxl.Workbook()
    df = trial() if df is None else df
    for row in [list(df.columns), *df.itertuples(index=False)]:
        book.active.append(row)
    edit(book.active)
    book.save(path / "t.xlsx")
    return fdmix.read_table(path / "t.xlsx", **ARGUMENTS)


def rewritten(path, change):
    with zipfile.ZipFile(path / "t.xlsx") as old, zipfile.ZipFile(path / "new.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name).decode()))
    return fdmix.read_table(path / "new.xlsx", **ARGUMENTS)


def test_strict_open_xml_is_read(tmp_path):
    usual = r"schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006/"
    expected = edited(tmp_path, lambda sheet: None)
    same(rewritten(tmp_path, lambda xml: re.sub(usual, r"purl.oclc.org/ooxml/\1/", xml)), expected)


@pytest.mark.parametrize("chunk", [50, 2**22])
def test_a_cell_without_an_address_follows_an_empty_one(tmp_path, chunk, monkeypatch):
    def empty(sheet):
        sheet["C3"].value, sheet["C3"].number_format = None, "0.00"

    monkeypatch.setattr(workbook, "_CHUNK", chunk)
    expected = edited(tmp_path, empty)
    same(rewritten(tmp_path, lambda xml: re.sub(r' r="[D-Z]\d+"', "", xml)), expected)


def test_a_folder_is_refused_by_name(tmp_path):
    with pytest.raises(IsADirectoryError, match=r"pandas\.read_parquet"):
        fdmix.read_table(tmp_path, **ARGUMENTS)


@pytest.mark.parametrize("chunk", [50, 2**22])
def test_merged_cells_hold_for_all_their_rows(tmp_path, chunk, monkeypatch):
    def merge(sheet):
        for top in range(2, 50, 4):
            sheet.merge_cells(f"A{top}:A{top + 3}")
            sheet.merge_cells(f"E{top}:E{top + 3}")
        sheet.merge_cells("F2:F25")

    monkeypatch.setattr(workbook, "_CHUNK", chunk)
    same(edited(tmp_path, merge), build(trial()))


def test_a_merged_title_and_header(tmp_path):
    def merge(sheet):
        sheet.insert_rows(1, 2)
        sheet["A1"], sheet["A2"], sheet["B2"], sheet["C2"] = "Trial", "id", "day", "Outcomes"
        for cells in ("A1:F1", "A2:A3", "B2:B3", "C2:D2"):
            sheet.merge_cells(cells)

    same(edited(tmp_path, merge), build(trial()))


def test_a_merged_response_counts_once(tmp_path):
    with pytest.warns(fdmix.FdmixWarning, match="cover a response, such as 0.126 in row 2"):
        data = edited(tmp_path, lambda sheet: sheet.merge_cells("C2:C3"))
    assert_array_equal(data.y[0, 0, :2], [0.126, np.nan])


def test_ids_on_first_rows_only(tmp_path):
    df = trial().assign(id=trial().id.astype("Int64").where(trial().day == 0))
    with pytest.warns(fdmix.FdmixWarning, match="'id' is empty in 36 rows, such as row 3"):
        same(read(df, tmp_path / "t.csv"), build(trial()))
    with pytest.raises(ValueError, match=r"df\['id'\].ffill"):
        build(df)


def test_styled_cells_cost_no_memory(tmp_path):
    def style(sheet):
        for cell in [*(f"XFD{row}" for row in range(1, 200)), "A5000"]:
            sheet[cell].number_format = "0.0"

    expected = build(trial())
    tracemalloc.start()
    data = edited(tmp_path, style)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    same(data, expected)
    assert peak < 8 * 200 * 16384 / 2


def test_a_nearly_empty_sheet_is_refused(tmp_path):
    def scatter(sheet):
        for row in range(1, 1000):
            sheet[f"XFD{row}"] = 1

    with pytest.raises(ValueError, match="nearly empty but reaches XFD1"):
        edited(tmp_path, scatter)


@pytest.mark.parametrize(
    "rows",
    [
        [["Patient", "Study day", "Level (mg/L)", "Is ill?", "Age", "Arm"]],
        [["Patient", "Day", "Q1 - Level", "Q2 - Ill?", "Age", "Arm"], ['{"ImportId":"QID1"}'] * 6],
    ],
)
def test_rows_of_labels_under_the_header(rows, tmp_path):
    df = pd.concat([pd.DataFrame(rows, columns=trial().columns), trial().astype(object)])
    with pytest.warns(fdmix.FdmixWarning, match="units or labels") as caught:
        same(read(df, tmp_path / "t.csv"), build(trial()))
    assert len(caught) == len(rows)


def test_a_long_cell_is_read_and_never_quoted_whole(tmp_path):
    limit, note = csv.field_size_limit(), 'a "b",\n' * 30_000 + "c"
    df = trial().assign(note=[None, note] + [None] * 46)
    assert read(df, tmp_path / "t.csv").note[0, 1] == note
    assert csv.field_size_limit() == limit
    for family in ("gaussian", "binary"):
        with pytest.raises(ValueError, match="'note', row 3") as caught:
            read(df, tmp_path / "t.csv", responses={"note": family})
        assert len(str(caught.value)) < 400


@pytest.mark.parametrize(
    ("wrap", "options"),
    [
        (str, {}),
        (lambda text: [text], {}),
        (lambda text: {"text": text}, {}),
        (str, {"use_dictionary": False}),
        (str, {"use_dictionary": False, "column_encoding": {"note": "DELTA_BYTE_ARRAY"}}),
    ],
)
def test_parquet_text_is_measured_as_it_expands(wrap, options, tmp_path, monkeypatch):
    table = pa.Table.from_pandas(trial().assign(note=[wrap("x" * 10_000)] * 48))
    pq.write_table(table, tmp_path / "t", **options)
    xr.testing.assert_equal(fdmix.read_table(tmp_path / "t", **ARGUMENTS).y, build(trial()).y)
    monkeypatch.setattr("fdmix.limits.memory_limit", lambda: 2_000_000)
    with pytest.raises(ValueError, match=r"column 'note.*would need"):
        fdmix.read_table(tmp_path / "t", **ARGUMENTS)


def test_a_statistics_programs_file_names_its_reader(tmp_path):
    trial().to_stata(tmp_path / "t.dta", version=118)
    with pytest.raises(ValueError, match=r"pandas\.read_stata"):
        fdmix.read_table(tmp_path / "t.dta", **ARGUMENTS)


def test_an_old_stata_file_names_its_reader(tmp_path):
    trial().to_stata(tmp_path / "t.dta", version=114)
    with pytest.raises(ValueError, match=r"pandas\.read_stata"):
        fdmix.read_table(tmp_path / "t.dta", **ARGUMENTS)
