import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fdmix
from fdmix.results.posterior.locations import stretches
from tests.plots.drawn import words
from tests.results.fits import FAMILIES, LEVELS, dataset, table, with_gaps


@pytest.mark.parametrize("layout", ["grid", "ragged"])
def test_means_and_shares_are_those_of_the_table(layout):
    rows = with_gaps(table())
    axes = fdmix.plots.data(dataset(rows, FAMILIES, layout=layout))
    assert [ax.get_title() for ax in axes] == list(FAMILIES)
    for ax, name in zip(axes, FAMILIES, strict=True):
        if name != "grade":
            means = rows.groupby("time")[name].mean()
            assert_allclose(ax.lines[-1].get_xydata(), means.reset_index())
    assert words(axes[2].get_legend().get_texts()) == LEVELS[::-1]
    lowest = axes[2].collections[0].get_paths()[0]
    for t, share in pd.crosstab(rows["time"], rows["grade"], normalize="index")["none"].items():
        inside = np.clip(t, 0.01, 0.99)
        assert lowest.contains_point((inside, share - 0.01))
        assert not lowest.contains_point((inside, share + 0.01))


def test_scattered_locations_are_pooled_evenly():
    t = np.random.default_rng(0).exponential(size=300)
    centres, group = stretches(t)
    assert_allclose(centres, np.sort(t).reshape(15, 20).mean(axis=1))
    assert (np.bincount(group) == 20).all()


def test_durations_get_a_unit_that_suits_them():
    rows = table().assign(time=lambda rows: pd.to_timedelta(10 * rows["time"], unit="h"))
    (ax,) = fdmix.plots.data(dataset(rows, ["mg/dL"]))
    assert ax.get_xlabel() == "time (hours)"
    assert_allclose(ax.lines[-1].get_xdata(), [0, 2, 4, 6, 8, 10])


def test_units_label_the_axes():
    data = dataset(table(), ["mg/dL"]).assign_coords(response_units=("response", ["mmol"]))
    data["t"].attrs["units"] = "years"
    (ax,) = fdmix.plots.data(data)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time (years)", "mg/dL (mmol)")


def test_a_response_without_observations_says_so():
    data = dataset(table())
    data["y"][:, 1] = np.nan
    assert words(fdmix.plots.data(data)[1].texts) == ["no observations"]


def test_given_axes_are_used_or_refused():
    data, (_, axes) = dataset(table()), plt.subplots(2)
    assert list(fdmix.plots.data(data, ax=axes)) == list(axes)
    assert len(plt.get_fignums()) == 1
    with pytest.raises(ValueError, match="needs 2 axes, but ax holds 1"):
        fdmix.plots.data(data, ax=axes[0])
    with pytest.raises(TypeError, match="ax must be matplotlib axes"):
        fdmix.plots.data(data, ax=plt.gcf())
