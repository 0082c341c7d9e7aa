"""The README and the manual say what the package does."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import fdmix

ROOT = Path(__file__).parents[1]


def read(name):
    return (ROOT / name).read_text("utf-8")


def only_example(name):
    (code,) = re.findall(r"^```python\n(.*?)^```", read(name), re.DOTALL | re.MULTILINE)
    return code


@pytest.mark.filterwarnings("error::fdmix.errors.FdmixWarning")
@pytest.mark.slow
def test_the_example_converges_and_leaves_an_archive_and_a_figure(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code = only_example("README.md")
    assert len(code.splitlines()) <= 10
    exec(code, {})

    summary = fdmix.open_fit("pbc.nc").summary()
    assert summary["r_hat"].max() <= 1.01
    assert summary["ess_bulk"].min() >= 400
    assert summary.round(3).to_string() in capsys.readouterr().out
    assert Path("pbc.png").read_bytes().startswith(b"\x89PNG")


def test_the_readme_links_to_every_page_and_tutorial_and_to_nothing_absent():
    links = {ROOT / link for link in re.findall(r"\]\(([^):#]+)[)#]", read("README.md"))}
    pages = {*ROOT.glob("docs/*.md"), *ROOT.glob("docs/howto/*.md"), *ROOT.glob("tutorials/*.py")}
    pages -= {ROOT / "docs/index.md"}
    assert pages - links == set()
    assert [link for link in links if not link.exists()] == []


def test_the_reference_lists_exactly_the_public_names():
    listed = set(re.findall(r"^\.\. auto\w+:: fdmix\.([\w.]+)", read("docs/api.md"), re.MULTILINE))
    public = set(fdmix.__all__) - {"__version__"}
    for package in ("datasets", "plots"):
        public.remove(package)
        public |= {f"{package}.{name}" for name in getattr(fdmix, package).__all__}
    assert listed == public


def test_the_citation_is_of_this_version():
    assert f"\nversion: {fdmix.__version__}\n" in read("CITATION.cff")


def test_the_manuals_new_family_matches_a_gaussian_fit_of_the_logs(tmp_path):
    names = {"__name__": __name__}
    exec(only_example("docs/architecture.md"), names)
    visits = fdmix.datasets.load("pbcseq").query("id <= 40")

    def fit(responses):
        data = fdmix.from_dataframe(visits, subject="id", t="year", responses=responses)
        return fdmix.fit(data, "year", draws=500, tune=200, chains=1, seed=1, progress=False)

    logs = fit({"log_bili": "gaussian"}).summary()
    fit({"bili": names["LogNormal"]()}).to_netcdf(tmp_path / "fit.nc")
    opened = fdmix.open_fit(tmp_path / "fit.nc")
    difference = opened.summary()["estimate"].to_numpy() - logs["estimate"]
    assert (abs(difference) < 4 * logs["sd"] * np.sqrt(2 / logs["ess_bulk"])).all()

    curves = opened.curves(t=[0], scale="latent").isel(subject=0, response=0, t=0)
    noise_sd = np.sqrt(opened.posterior["noise_variance"].isel(response=0))
    expected = stats.lognorm.mean(noise_sd, scale=np.exp(curves)).mean()
    predicted = opened.predict(t=[0])["estimate"].isel(subject=0).item()
    assert predicted == pytest.approx(expected, rel=1e-5)
