import json
import shutil

import numpy as np
import pytest
import xarray as xr

import fdmix
from fdmix.results.states import states_of
from tests.archive.format_1.make import FOLDER as ARCHIVES
from tests.chains.version_0_1.make import FOLDER, fit
from tests.chains.version_0_2 import make as version_0_2

FORMER = fdmix.Hierarchical(probit_sd=None, linked=False, guided=False, centred=False)
OF_0_2 = fdmix.Priors(shape_sd=None, covariance=fdmix.Hierarchical(guided=False, centred=False))


def settings(result):
    return json.loads(result.to_datatree().attrs["settings"])["model"]


def test_an_old_archive_keeps_its_priors_also_when_saved_again(tmp_path):
    old = fdmix.open_fit(ARCHIVES / "fixed_bases.nc")
    old.to_netcdf(tmp_path / "again.nc")
    for each in (old, fdmix.open_fit(tmp_path / "again.nc")):
        assert settings(each)["priors"]["covariance"] == FORMER.to_dict()
        assert repr(FORMER) in repr(each)


@pytest.mark.filterwarnings("ignore:The data cannot identify")
def test_an_old_checkpoint_resumes_with_the_defaults_that_it_was_begun_with(tmp_path):
    path = shutil.copy(FOLDER / "unfinished.checkpoint", tmp_path / "größe #1?.checkpoint")
    saved = json.loads((FOLDER / "draws.json").read_text())
    for _ in range(2):  # the second time it is complete
        with pytest.warns(fdmix.FdmixWarning, match="begun by fdmix 0.1"):
            result = fit(path)
        assert result.complete
        np.testing.assert_allclose(result.posterior["beta"][:, :8], saved, rtol=1e-12)
        assert result.posterior.sizes["basis"] == 10
        assert settings(result)["priors"]["covariance"] == FORMER.to_dict()
    assert fit(tmp_path / "new.checkpoint").posterior.sizes["basis"] == 5


def test_a_checkpoint_of_0_2_resumes_with_its_sizes_and_priors(tmp_path):
    path = shutil.copy(version_0_2.FOLDER / "unfinished.checkpoint", tmp_path)
    with pytest.warns(fdmix.FdmixWarning) as caught:
        result = version_0_2.fit(path)
    assert "begun by fdmix 0.2" in str(caught[0].message)
    saved = json.loads((version_0_2.FOLDER / "draws.json").read_text())
    assert result.complete
    np.testing.assert_allclose(result.posterior["beta"][:, :8], saved, rtol=1e-12)
    assert settings(result)["priors"] == OF_0_2.to_dict()
    assert version_0_2.fit(tmp_path / "new").posterior.sizes["coefficient"] > np.shape(saved)[2]


def test_an_archive_of_0_2_extends_under_its_own_priors():
    old = fdmix.open_fit(ARCHIVES.with_name("format_2") / "event.nc")
    longer = old.extend(draws=2, progress=False)
    assert settings(longer)["priors"] == OF_0_2.to_dict()
    assert "shape_sd" not in longer.to_datatree()["chain_states"]


def test_a_state_of_0_1_that_was_still_being_tuned_starts_its_tuning_over():
    group = xr.open_dataset(ARCHIVES / "fixed_bases.nc", group="chain_states").load()
    model = fdmix.open_fit(ARCHIVES / "fixed_bases.nc")._draws.model
    finished, unfinished = (states_of(group, model, tune)[0] for tune in (200, 1000))
    assert (finished["iteration"], unfinished["iteration"]) == (220, 0)
    np.testing.assert_array_equal(unfinished["beta"], group["beta"][0])
