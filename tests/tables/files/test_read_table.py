import bz2
import csv
import gzip
import lzma
import sys
import unicodedata

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import fdmix
from fdmix.tables.files import formats
from tests.data.tables import ARGUMENTS, build, random_visits, visits

pytestmark = pytest.mark.filterwarnings("error::fdmix.errors.FdmixWarning")
same = xr.testing.assert_identical


def text(df=None, **options):
    df = visits() if df is None else df
    return df.to_csv(**{"index": False, "lineterminator": "\n"} | options)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table"


@pytest.fixture
def read(path):
    def read(contents=None, **changes):
        if contents is not None:
            path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return fdmix.read_table(path, **ARGUMENTS | changes)

    return read


EXPECTED = build(visits())
CLEAN = text()
HEADER, BODY = CLEAN.split("\n", 1)
GERMAN = text(sep=";", decimal=",")
SPELLINGS = {
    "clean": CLEAN,
    "tabs": text(sep="\t"),
    "bars": text(sep="|"),
    "spaces": text(sep=" ", na_rep="NA").replace(" ", "  ").replace("New  York", "New York"),
    "semicolons": text(sep=";"),
    "decimal commas": GERMAN,
    "quoted decimal commas": text(decimal=","),
    "thousands points": GERMAN.replace("1234,5", "1.234,5"),
    "thousands spaces": GERMAN.replace("1234,5", "1\u202f234,5"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "minus sign": CLEAN.replace("-3", "\u22123"),
    "quotes": text(quoting=csv.QUOTE_ALL),
    "spaces around quotes": text(quoting=csv.QUOTE_ALL).replace(",", " , "),
    "stray spaces": CLEAN.replace(",", " ,\xa0"),
    "header case": HEADER.replace("id,day,level", "ID, Day ,LEVEL") + "\n" + BODY,
    "title": 'Visits, by "id"; 2024\nid,17\n\n' + CLEAN,
    "sep line": "sep=;\n" + GERMAN,
    "commented header": "# exported\n# " + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,,,,\n  \n"),
    "repeated header": CLEAN.replace("\n2,1", f"\n{HEADER}\n2,1"),
    "trailing separators": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "ids with a point": text(visits().astype({"id": float})),
    "markers": text(na_rep="n/a"),
    "yes and no": text(visits().assign(ill=np.where(visits().ill, "Yes", "NO"))),
    "crlf": CLEAN.replace("\n", "\r\n") + "\x1a",
    "cr": CLEAN.replace("\n", "\r"),
    "decomposed": unicodedata.normalize("NFD", CLEAN),
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)},
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_give_the_clean_data(read, name):
    same(read(SPELLINGS[name]), EXPECTED)


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (CLEAN + "Source: the clinic\n", "row 10: 'Source: the clinic'"),
        (CLEAN.replace("\n2,1", "\n# moved, then left\n2,1"), "row 5: '# moved'"),
        (CLEAN + "Total,16,1254.75,4,,,,67\n", "row 10, since 'Total'"),
        (f"{HEADER}\n,days,mg/L,,years,,,mg\n{BODY}", "row 2, which seems to give units"),
    ],
)
def test_rows_that_are_not_data_are_skipped_with_a_warning(read, contents, message):
    with pytest.warns(fdmix.FdmixWarning, match=message):
        same(read(contents), EXPECTED)


def test_a_file_cut_short_gets_a_warning(read):
    with pytest.warns(fdmix.FdmixWarning, match="row 9, have fewer cells"):
        read(CLEAN[:-5])


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ("", "table is empty"),
        (HEADER, "table is empty"),
        ("title\n" + CLEAN.replace("7.5", "<0.5"), "'level', row 9: '<0.5'"),
        (GERMAN.replace("7,5", "<0,5"), "'level', row 8: '<0,5'"),
        (GERMAN.replace("7,5", "7.5"), "'level', row 8: '7.5' .with decimal=','"),
        (CLEAN.replace("7.5", "inf"), "'level', row 8: inf is not finite"),
        (CLEAN.replace("7.5", "7,5"), "Row 8 has 9 cells"),
        (CLEAN.replace("7.5", '"7.5'), "Row 8 cannot be split"),
        (CLEAN.replace("\n2,3", "\nNA,3"), "'id', row 6: the subject is missing"),
        (CLEAN.replace("level", "levels"), "no column 'level'. Did you mean 'levels'"),
        (CLEAN.replace("dose", "level"), "2 columns 'level'"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-20], "damaged or cut short"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1\0\0\0\0>", "not text. Save it as CSV"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_errors_name_the_place(read, contents, message):
    with pytest.raises(ValueError, match=message):
        read(contents)


@pytest.mark.parametrize("seed", range(3))
def test_a_plain_file_reads_as_pandas_reads_it(read, path, seed):
    df = random_visits(seed, replicates=seed == 0)
    same(read(text(df.assign(id=df["id"].str[1:]), index=True)), build(pd.read_csv(path)))


def test_row_names_without_a_header_cell(read):
    same(read(text(index=True, index_label=False)).drop_vars("Unnamed: 0"), EXPECTED)


@pytest.mark.parametrize("ids", [("007", "7", "70"), ("1.1", "1.10", "2"), ("EU", "NA", "SA")])
def test_ids_are_kept_as_typed(read, ids):
    data = read(text(visits().assign(id=np.repeat(ids, [3, 2, 3]))))
    assert tuple(data.subject.values) == ids


def test_long_ids_keep_every_digit_beside_a_blank_row(read):
    df = visits().assign(id=visits().id + 10**17)
    same(read(text(df) + "NA," * 7 + "NA"), build(df))


def test_none_is_a_label_and_na_is_missing(read):
    data = read(text(visits().assign(pain=np.repeat(["None", "NA", "mild"], [3, 2, 3]))))
    assert data.pain.fillna("?").values.tolist() == ["None", "?", "mild"]


@pytest.mark.parametrize(
    ("site", "encoding"), [("Москва", "cp1251"), ("Łódź", "cp1250"), ("Köln", "mac_roman")]
)
def test_an_ambiguous_code_page_must_be_named(read, site, encoding):
    with pytest.raises(ValueError, match=r"Row 2 .* encoding="):
        read(CLEAN.replace("Köln", site).encode(encoding))
    assert read(encoding=encoding).site[0] == site


def test_a_wanted_name_confirms_cp1252(read):
    data = read(CLEAN.replace("level", "año").encode("cp1252"), responses={"año": "gaussian"})
    assert_array_equal(data.y[:, 0], build(visits()).y[:, 0])


@pytest.mark.parametrize(("mark", "other"), [".,", ",."])
def test_an_ambiguous_mark_is_named_or_shown_by_another_column(read, mark, other):
    rows = f"id;day;level;ill;age\n1;1;1{mark}234;0;30\n1;2;12;1;30"
    with pytest.raises(ValueError, match=f"row 2: '1{mark}234' may have .* decimal="):
        read(rows)
    assert read(decimal=mark).y[0, 0, 0] == 1.234
    assert read(decimal=other).y[0, 0, 0] == 1234
    assert read(rows.replace(";30", f";30{mark}5")).y[0, 0, 0] == 1.234
    assert read(rows.replace(";30", f";30{other}5")).y[0, 0, 0] == 1234


def dated(start):
    return visits().assign(day=pd.Timestamp(start) + pd.to_timedelta(visits().day, "D"))


@pytest.mark.parametrize(
    "spelling",
    ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%m/%d/%y", "%d-%b-%Y", "%d%b%Y",
     "%A, %B %d, %Y", "%Y-%m-%dT%H:%M:%S", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p"],
)  # fmt: skip
def test_date_spellings(read, spelling):
    df = dated("2024-01-30 15:30" if ":" in spelling else "2024-01-30")
    same(read(text(df, date_format=spelling)), build(df))


def test_ambiguous_dates_need_their_format(read):
    df = dated("2024-01-01")
    with pytest.raises(ValueError, match=r"02 January 2024 or 01 February 2024.*date_format="):
        read(text(df, date_format="%d/%m/%Y"))
    same(read(date_format="%d/%m/%Y"), build(df))
    with pytest.raises(ValueError, match="row 2: '02/01/2024' does not fit"):
        read(date_format="%Y-%m-%d")
    with pytest.warns(fdmix.FdmixWarning, match="date_format='%Y%m%d'"):
        read(text(df, date_format="%Y%m%d"))
    same(read(date_format="%Y%m%d"), build(df))


def test_time_zones_and_times_of_day(read):
    df = dated(pd.Timestamp("2024-03-29 12:00", tz="Europe/Paris"))
    built = build(df)
    built.t.attrs["local_time_zone"] = "unnamed"  # text holds only the offsets
    same(read(text(df)), built)
    with pytest.raises(ValueError, match=r"row 2: .* has no time zone"):
        read(text(df).replace("+01:00", "", 1))
    hours = build(visits().assign(day=pd.to_timedelta(visits().day * 6, "h")))
    for clock in (["6:00", "12:00", "18:00"], ["6:00 AM", "12:00 pm", "6:00 PM"]):
        same(read(text(visits().assign(day=np.array(clock)[visits().day - 1]))), hours)


def test_parquet_and_zip(read, path):
    df = dated(pd.Timestamp("2024-03-29", tz="Europe/Paris")).astype({"site": "category"})
    df.set_index("id").to_parquet(path)
    same(read(), build(df))
    visits().to_csv(path, index=False, compression="zip")
    same(read(), EXPECTED)


def test_a_workbook_is_searched_for_the_table(read, path):
    df = dated("2024-01-01")
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        pd.DataFrame({"Notes": ["none"]}).to_excel(book, sheet_name="About")
        df.to_excel(book, sheet_name="First", index=False, startrow=3, startcol=2)
    same(read(), build(df))
    with pd.ExcelWriter(path, engine="openpyxl", mode="a") as book:
        visits().to_excel(book, sheet_name="Second", index=False)
    with pytest.raises(ValueError, match=r"\['First', 'Second'\].*sheet="):
        read()
    same(read(sheet="Second"), EXPECTED)
    same(read(sheet=1), build(df))
    with pytest.raises(ValueError, match="no sheet='Third'"):
        read(sheet="Third")


def test_a_workbooks_cells_read_as_they_are_shown(read, path):
    book = openpyxl.Workbook()
    for row in (["id", "day", "level", "ill"], [7, 1, 1.234, True], [7, 1, "2,5", False]):
        book.active.append(row)
    book.active["A2"].number_format = "000"
    book.save(path)
    data = read()
    assert data.subject.values.tolist() == ["007", "7"]
    assert_array_equal(data.y[..., 0], [[1.234, 1], [2.5, 0]])
    book.active["C3"] = "=1+1"
    book.save(path)
    with pytest.raises(ValueError, match="C3 holds a formula"):
        read()


def widened(pattern):
    wide = visits().pivot(
        index=["id", "age", "site"], columns="day", values=["level", "ill", "dose"]
    )
    wide.columns = [pattern.format(response=name, t=day) for name, day in wide.columns]
    return wide.reset_index()


@pytest.mark.parametrize("pattern", ["{response}_{t}", "{response}{t}", "Day {t} ({response})"])
def test_wide_tables(read, path, pattern):
    expected = build(visits().drop(columns="phase"))
    same(read("Title\n" + text(widened(pattern), sep=";", decimal=","), wide=pattern), expected)
    widened(pattern).to_parquet(path)
    same(read(wide=pattern), expected)


def test_a_wide_table_of_one_response(read):
    data = read("id,0.5,10,2,age\na,1,3,2,40\n", responses={"level": "gaussian"}, wide="{t}")
    assert_array_equal(data.t, [0.5, 2, 10])
    assert_array_equal(data.y, [[[1, 2, 3]]])


def test_wide_errors(read):
    with pytest.raises(ValueError, match=r"No column fits.*Did you mean 'level_1'"):
        read(text(widened("{response}_{t}")), wide="{response}.{t}")
    with pytest.raises(ValueError, match="wide must be the pattern"):
        read(wide="level_{t}")


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_size_limit_applies_after_decompression(read, pack, monkeypatch):
    monkeypatch.setattr(formats, "MAX_BYTES", 1000)
    with pytest.raises(ValueError, match="limit of 1,000 bytes"):
        read(pack((CLEAN + BODY * 10).encode()))


def test_a_missing_reader_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(ImportError, match="pip install pyarrow"):
        read(b"PAR1")
