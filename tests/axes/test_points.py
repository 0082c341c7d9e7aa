"""Reading surfaces."""

import numpy as np
import pytest
import xarray as xr

import fdmix
from tests.results.surfaces import RESPONSES, dataset, table

pytestmark = pytest.mark.filterwarnings("error::fdmix.FdmixWarning")
READING = {"subject": "id", "t": ["x", "y"], "responses": RESPONSES}


@pytest.mark.parametrize("shape", ["square", "corner", "scattered"])
def test_each_value_keeps_its_point_whatever_the_order_of_the_rows(shape):
    rows = table(5, shape)
    data = dataset(rows.sample(frac=1, random_state=0))
    back = data.sel(response="depth").to_dataframe().sort_values(["subject", "t"])
    expected = rows.sort_values(["id", "x", "y"])[["x", "y", "depth"]]
    assert np.array_equal(back[["x", "y_", "y"]], expected)
    assert ("t" in data.dims) == (shape != "scattered")


def test_files_images_and_stacked_points_give_the_same_data(tmp_path):
    rows = table(4).drop(columns=["east", "arm"])
    rows.rename(columns=str.upper).to_csv(
        tmp_path / "points.csv", sep=";", decimal=",", index=False
    )
    images = rows.set_index(["y", "id", "x"]).to_xarray()
    for other in (
        fdmix.read_table(tmp_path / "points.csv", **READING),
        fdmix.from_xarray(images, **READING),
        fdmix.from_xarray(images.stack(cell=["y", "x"]), **READING),
    ):
        xr.testing.assert_allclose(other, dataset(rows))


def test_points_that_differ_by_rounding_are_one():
    rows = table(4)
    rows["x"] = np.where(rows["id"] % 2, rows["x"] * 0.1 * 3, rows["x"] * 3 / 10)
    assert dataset(rows).sizes["t"] == 63


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"t": ["x", "y", "east"]}, "two different ones for a surface"),
        ({}, {"t": "x, y"}, r'for a surface t=\["x", "y"\]'),
        ({}, {"wide": "{response}_{t}"}, "wide is for locations along a line"),
        ({"y": np.datetime64("2020-01-01")}, {}, "'y', row 0.*a surface's axes are numbers"),
        ({"y": lambda rows: rows["y"].where(rows.index != 3)}, {}, "'y', row 3: the location is"),
    ],
)
def test_a_bad_table_is_refused(change, options, message):
    with pytest.raises(ValueError, match=message):
        fdmix.from_dataframe(table(3).assign(**change), **READING | options)
