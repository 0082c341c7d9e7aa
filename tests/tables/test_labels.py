import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import fdmix
from tests.data.tables import build, read, trial

pytestmark = pytest.mark.filterwarnings("error::fdmix.errors.FdmixWarning")
same = xr.testing.assert_identical


def with_sites(*sites):
    return trial().assign(site=np.repeat(np.resize(sites, 12), 4))


@pytest.mark.parametrize("sites", [("01", "02", "03"), ("02134", "10001"), ("09", "10", "NA")])
def test_codes_with_leading_zeros_are_labels(sites, tmp_path):
    expected = [site for site in sites if site != "NA"]
    for data in (build(with_sites(*sites)), read(with_sites(*sites), tmp_path / "t.csv")):
        assert sorted(set(data.site.dropna("subject").values)) == expected


def test_many_codes_are_labels_but_padded_locations_are_numbers(tmp_path):
    df = trial(30).assign(
        site=lambda df: df.id.map("{:03}".format), day=["00", "01", "02", "03"] * 30
    )
    for data in (build(df), read(df, tmp_path / "t.csv")):
        assert data.site[29] == "029"
        assert_array_equal(data.t, range(4))


@pytest.mark.parametrize(
    "twins",
    [("North", "North."), ("North", "\uff2e\uff4f\uff52\uff54\uff48"), ("North", "N\u043erth"),
     ("North", "Nor\u200bth"), ("North", "'North'"), ("New York", "New  York"), ("01", "1"),
     ("New York", "New-York"), ("Köln", "Koln"), ("Köln", "KÃ¶ln"), ("1-5", "1\u20135"),
     ("North", "North*"), ("North", "«North»"), ("North", "North\u202c"), ("東", "東、")],
)  # fmt: skip
@pytest.mark.parametrize("dtype", [object, "category"])
def test_near_twins_are_named(twins, dtype):
    with pytest.warns(fdmix.FdmixWarning, match="'site' holds .*differ only"):
        data = build(with_sites(*twins).astype({"site": dtype}))
    assert set(data.site.values) == set(twins)


@pytest.mark.parametrize(
    "sites",
    [
        ("A+", "A-", "A"),
        ("<5", ">5", "5"),
        ("v1.1", "v11"),
        ("1-11", "11-1"),
        ("C", "C#"),
        ("?", "!"),
    ],
)
def test_marks_with_a_meaning_make_no_twins(sites):
    assert set(build(with_sites(*sites)).site.values) == set(sites)


def test_a_near_twin_of_the_event_is_not_its_opposite():
    with pytest.raises(ValueError, match=r"'dead\.' is nearly event='dead'"):
        build(with_sites("dead", "dead."), responses={"site": fdmix.Binary(event="dead")})


def test_a_padded_measurement_is_not_made_labels_silently(tmp_path):
    df = trial(30).assign(age=lambda df: (df.id + 5).map("{:02}".format))
    with pytest.warns(fdmix.FdmixWarning, match="'age' was read as 30 labels, since '05'"):
        assert read(df, tmp_path / "t.csv").age.astype(float)[0] == 5


def test_codes_may_hold_letters(tmp_path):
    data = read(with_sites("01", "02", "3A"), tmp_path / "t.csv")
    assert fdmix.fpca(data.sel(response=["level"]), "site")["eigenvalues"].size


def test_codes_that_are_guarded_against_spreadsheets(tmp_path):
    same(read(with_sites('="01"', '="02"'), tmp_path / "t.csv"), build(with_sites("01", "02")))
