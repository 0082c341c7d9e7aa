import inspect
import io
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import fdmix
from fdmix import cli, report
from fdmix.sampler import Sampler
from tests.chains.disk import full_disk
from tests.results import surfaces
from tests.results.fits import FAMILIES, quick_fit, table

pytestmark = pytest.mark.filterwarnings("always::fdmix.FdmixWarning")
FIT = "fit table.csv --subject id --t time --draws 20 --tune 20 --chains 2 --seed 1 --no-progress"
SIMPLE = f"{FIT} --response mg/dL:gaussian --out fit.nc"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table(20).to_csv("table.csv", index=False, sep="\t")
    return tmp_path


@pytest.fixture
def run(capsys):
    return lambda line: (cli.main(shlex.split(line)), *capsys.readouterr())


def test_fit_gives_the_draws_of_the_same_call_in_python(run):
    code, out, err = run(
        f"{FIT} --response mg/dL:gaussian --response größe:binary --separator '\\t' "
        "--response 'grade:ordinal(levels=[none, mild, severe])' "
        "--response 'visits:count(exposure=weeks)' --response 'alk.phos:censored(upper=1)' "
        "--mean age --mean 'grade ~ smoker:t' --basis 'polynomial(1)' "
        "--basis 'visits:polynomial(degree=2)' --priors paper --no-keep-alpha --out fit.nc"
    )
    expected = quick_fit(
        fdmix.read_table("table.csv", subject="id", t="time", responses=FAMILIES),
        dict.fromkeys(FAMILIES, "age") | {"grade": "smoker:t"},
        basis=dict.fromkeys(FAMILIES, fdmix.Polynomial(1)) | {"visits": fdmix.Polynomial(2)},
        priors=fdmix.Priors.paper(),
        keep_alpha=False,
    )
    assert code == 0
    xr.testing.assert_equal(fdmix.open_fit("fit.nc").posterior, expected.posterior)
    assert "grade: smoker:t" in out
    assert "fdmix: warning: The results are not yet reliable" in err
    assert ".py" not in err
    code, again, err = run("summary fit.nc")
    assert (code, again) == (0, out)
    assert "not yet reliable" in err


def test_extend_follows_the_warnings_advice_and_equals_a_longer_run(run):
    err = run(SIMPLE)[2]
    assert "'fdmix extend --draws" in err
    assert "fit." not in err.replace("fit.nc", "")
    assert run("extend fit.nc --draws 15 --no-progress --out fit.nc")[0] == 0
    assert run(f"{SIMPLE} --draws 35 --out long.nc")[0] == 0
    xr.testing.assert_equal(*(fdmix.open_fit(name).posterior for name in ("fit.nc", "long.nc")))


def test_groups_give_the_draws_of_the_same_call_in_python(run):
    code, out, _ = run(f"{SIMPLE} --groups site/smoker --groups 'site=polynomial(0)'")
    data = fdmix.read_table("table.csv", subject="id", t="time", responses={"mg/dL": "gaussian"})
    with pytest.warns(fdmix.FdmixWarning, match="only 3 groups"):
        expected = quick_fit(data, None, groups={"site/smoker": None, "site": fdmix.Polynomial(0)})
    assert code == 0
    xr.testing.assert_equal(fdmix.open_fit("fit.nc").posterior, expected.posterior)
    assert "mg/dL: share of site" in out
    assert "--groups site," in run(f"{SIMPLE} --mean '(1 | site)'")[2].replace("),", ",")


def test_every_option_of_read_table_and_fit_has_a_flag():
    flags = cli._READING | cli._MODEL | cli._SAMPLING
    names = {given.get("dest", flag[2:].replace("-", "_")) for flag, given in flags.items()}
    arguments = {
        name for f in (fdmix.read_table, fdmix.fit) for name in inspect.signature(f).parameters
    }
    assert names == arguments - {"path", "subject", "t", "responses", "data"}


@pytest.mark.parametrize(
    ("text", "name", "spec"),
    [
        ("a:b (mg):Binary(event='x:y')", "a:b (mg)", fdmix.Binary("x:y")),
        ("a:b:gaussian", "a:b", fdmix.Gaussian()),
        ("y:censored(lower=-1.5)", "y", fdmix.Censored(lower=-1.5)),
        ("y:ordinal([3, 2, 'very bad'])", "y", fdmix.Ordinal([3, 2, "very bad"])),
        ("bspline(6, periodic=false)", None, fdmix.BSpline(6)),
        ("fpca(mean='age:t')", None, fdmix.FPCA(mean="age:t")),
        (
            "priors(covariance=inversewishart())",
            None,
            fdmix.Priors(covariance=fdmix.InverseWishart()),
        ),
    ],
)
def test_specs(text, name, spec):
    assert cli.read_named_spec(text, cli._FAMILIES + cli._BASES + cli._PRIORS) == (name, spec)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{SIMPLE} --response nothing:binary", "nothing"),
        (f"{SIMPLE} --response größe:weibull", "'weibull' is not one of: gaussian, studentt"),
        (f"{SIMPLE} --response größe", "needs a column and a family"),
        (f"{SIMPLE} --response mg/dL:count", "2 times for 'mg/dL'"),
        (f"{SIMPLE} --response 'grade:ordinal(levels=[very bad])'", "in quotes"),
        (f"""{SIMPLE} --response 'grade:ordinal(open("made", "w"))'""", "'open' is not one of"),
        (f"{SIMPLE} --mean 'other ~ age'", "'other', which is not a response"),
        (f"{SIMPLE} --mean age --mean t", "--mean is given 2 times"),
        (f"{SIMPLE} --draws 0", "draws must be"),
        (f"{SIMPLE} --out absent/fit.nc", "Cannot write --out absent/fit.nc"),
        (f"{SIMPLE} --out .", "is a folder"),
        (f"{SIMPLE} --out table.csv", "would replace"),
        (f"{SIMPLE} --checkpoint fit.nc", "would replace"),
        ("summary absent.nc", "absent.nc"),
        ("report table.csv --out report.html", "table.csv"),
    ],
)
def test_errors_take_one_line_and_come_before_sampling(run, folder, monkeypatch, line, message):
    monkeypatch.delattr(Sampler, "advance")
    code, out, err = run(line)
    assert (code, out, err.count("\n")) == (1, "", 1)
    assert err.startswith("fdmix: error: ")
    assert message in err
    assert [path.name for path in folder.iterdir()] == ["table.csv"]


def test_ctrl_c_saves_the_draws_so_far(run, monkeypatch):
    advance, pressed = Sampler.advance, []

    def press_after_tuning(self, state, n, threads):
        if state.iteration > 20 and not pressed:
            pressed.append(True)
            signal.raise_signal(signal.SIGINT)
        return advance(self, state, n, threads)

    monkeypatch.setattr(Sampler, "advance", press_after_tuning)
    code, _, err = run(f"{SIMPLE} --chains 1 --draws 100000 --scheduler synchronous")
    assert code == 130
    assert "saved the draws so far to fit.nc" in err
    assert not fdmix.open_fit("fit.nc").complete


def test_report_writes_the_page_as_utf_8(run, folder, monkeypatch):
    run(f"{FIT} --response größe:binary --out fit.nc")
    monkeypatch.setattr(report, "render", lambda fit, title, progress: f"{title} {fit!r}")
    assert run("report fit.nc --out report.html")[0] == 0
    assert "größe".encode() in (folder / "report.html").read_bytes()


@pytest.mark.parametrize("line", ["report fit.nc", "contrast fit.nc smoker"])
def test_a_full_disk_leaves_an_earlier_answer_whole(run, folder, monkeypatch, line):
    run(f"{SIMPLE} --mean smoker")
    monkeypatch.setattr(report, "render", lambda fit, title, progress: repr(fit))
    (folder / "answer").write_text("earlier")
    with full_disk(100):
        code = run(f"{line} --out answer")[0]
    assert (code != 0, (folder / "answer").read_text()) == (True, "earlier")


def test_several_labels_for_no_event_have_a_flag(run):
    table(20).assign(end=1.0).to_csv("table.csv", index=False)
    assert "censored where it is a or c" in run(f"{SIMPLE} --event 'end, site, censored=[a, c]'")[1]


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "fdmix", "fit", "--help"]
    root = Path(fdmix.__file__).parents[1]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, check=True)
    assert "--checkpoint" in done.stdout
    assert "numpy" not in done.stderr


@pytest.mark.parametrize("others", ["", "--response größe:binary"])
def test_advice_on_the_basis_comes_as_flags_that_work(run, others):
    err = run(f"{SIMPLE} {others} --basis 'bspline(6)'")[2]
    flags = err.split(" Use ")[1].split(", which is the default")[0]
    assert "cannot identify" not in run(f"{SIMPLE} {others} {flags}")[2]
    assert fdmix.open_fit("fit.nc").posterior.sizes["basis"] == (7 if others else 4)


def test_advice_on_reading_comes_as_flags_that_work(run, monkeypatch):
    Path("wide.csv").write_text(
        "arm,id,g_bl,g_6,g_12\n"
        + "".join(
            f"{arm},{k},{k},{k + 1},{-999 if k == 1 else 3}\n" for arm in "ab" for k in (1, 2)
        )
    )
    seen = []
    monkeypatch.setattr(cli, "_sample_and_save", lambda fit, *_: seen.append(fit.args[0]))
    line = "fit wide.csv --t month --response g:gaussian --wide {response}_{t} --out fit.nc"
    err = run(f"{line} --subject id")[2]
    flags = ["--subject arm --subject id", "--visit-times bl:0", "--missing-values g:-999"]
    assert all(flag in err for flag in flags)
    for codes in (flags[2], "--missing-values -999 --missing-values g:refused"):
        assert run(f"{line} {flags[0]} {flags[1]} {codes}")[2] == ""
        assert seen[-1].y.sel(subject="b/1").fillna(0).values.tolist() == [[1, 2, 0]]


def test_named_visits_and_decimal_marks_are_settled_by_the_flags_shown(run, monkeypatch):
    rows = [f"{k};{visit};{k}.234" for k in (1, 2) for visit in ("Start (Arm 1: A)", "End")]
    Path("long.csv").write_text("\n".join(["id;event;g", *rows]))
    seen = []
    monkeypatch.setattr(cli, "_sample_and_save", lambda fit, *_: seen.append(fit.args[0]))
    line = "fit long.csv --subject id --t event --response g:gaussian --out fit.nc"
    for flags in ("--decimal ','", "--visit-times 'Start (Arm 1: A):0' --visit-times End:1"):
        assert flags in run(line)[2]
        line += f" {flags}"
    assert run(line)[2] == ""
    assert seen[0].y.sel(subject=2, t=1).item() == 2234


def test_a_name_that_the_outputs_encoding_lacks_is_spelled_out(monkeypatch):
    log = io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)
    monkeypatch.setattr(sys, "stdout", log)
    assert cli.main(shlex.split(f"{FIT} --response größe:binary --out fit.nc")) == 0
    assert rb"gr\xf6\xdfe" in log.buffer.getvalue()


def test_contrast_prints_the_table_and_writes_labels_as_text(run):
    rows = table(20).replace({"site": {"a": "01", "b": "=1+1", "c": "-x"}})
    rows.to_csv("table.csv", index=False)
    run(f"{SIMPLE} --mean 'age + C(site) + smoker'")
    fit = fdmix.open_fit("fit.nc")
    code, out, _ = run("contrast fit.nc age --values 40 50 --t 0 --covariates site=01")
    shown = float(out.splitlines()[-1].split()[-5])
    row = fit.summary().loc["mg/dL: age"]
    assert (code, shown) == (0, pytest.approx(10 * row["estimate"], abs=0.5 * row["sd"]))
    assert "at site = 01" in out

    assert run("contrast fit.nc site --reference 01 --by site --out site.csv")[0] == 0
    written = pd.read_csv("site.csv", dtype={"site": str})
    assert set(written["contrast"]) == {"'=1+1 vs 01", "'-x vs 01"}
    assert set(written["site"]) == {"01", "'=1+1", "'-x"}
    expected = fdmix.interval(fit.contrast("site", reference="01", by="site"))
    assert written["lower"].tolist() == pytest.approx(expected["lower"].values.ravel().tolist())

    assert "--values" in run("contrast fit.nc age")[2]
    assert "'fdmix extend --draws" in " ".join(run("check fit.nc")[1].split())


def test_an_event_gives_the_draws_of_the_same_call_in_python(run):
    rows = table(20).assign(end=1.0, state=lambda x: x["site"].replace({"a": "alive", "c": "b"}))
    rows.to_csv("table.csv", index=False)
    code, out, _ = run(f"{SIMPLE} --event \"end, state, mean='age', censored=alive\"")
    data = fdmix.read_table("table.csv", subject="id", t="time", responses={"mg/dL": "gaussian"})
    expected = quick_fit(data, None, event=fdmix.Event("end", "state", "age", censored="alive"))
    xr.testing.assert_equal(fdmix.open_fit("fit.nc").posterior, expected.posterior)
    assert (code, "hazard of b: mg/dL" in out) == (0, True)


def test_surfaces_scalars_and_own_ranges_have_their_flags(run):
    rows = surfaces.table(12).assign(score=lambda rows: rows["id"] % 5)
    rows.to_csv("points.csv", index=False)
    code, _, err = run(
        FIT.replace("table.csv", "points.csv").replace("--t time", "--t x --t y")
        + " --response depth:gaussian --response 'score:scalar(gaussian)' --domain own "
        "--mean 'arm*x' --mean 'depth ~ arm*y' --basis 'bspline(4) * fourier(3)' --out fit.nc"
    )
    assert code == 0, err
    data = surfaces.dataset(rows, {"depth": "gaussian", "score": fdmix.Scalar()})
    basis = fdmix.BSpline(4) * fdmix.Fourier(3)
    fit = quick_fit(data, {"depth": "arm*y", "score": "arm"}, basis=basis, domain="own")
    xr.testing.assert_allclose(fdmix.open_fit("fit.nc").posterior, fit.posterior)
    assert run("contrast fit.nc arm --t 1,5 0.5,10 --out arm.csv")[0] == 0
    written = pd.read_csv("arm.csv").query("response == 'depth'")
    expected = fit.contrast("arm", t=written).sel(response="depth").mean(["chain", "draw"])
    assert written["estimate"].tolist() == pytest.approx(expected.values.ravel().tolist())
    assert "(0.5, 10)" in run("contrast fit.nc arm --t 0.5,10")[1]
