import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import fdmix

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs fork and XDG folders")


def python(*arguments, **options):
    done = subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, timeout=900, **options
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.slow
def test_twenty_kills_lose_no_saved_draw_and_damage_no_file(tmp_path):
    installed = {"PYTHONPATH": str(Path(fdmix.__file__).parents[1])}
    python(Path(__file__).with_name("kills.py"), tmp_path, env=os.environ | installed)


@pytest.mark.slow
def test_a_read_only_installation_imports_and_fits(tmp_path):
    package = tmp_path / "fdmix"
    shutil.copytree(
        Path(fdmix.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    # Root ignores permissions, but nobody can make a folder where a file is.
    folders = [tmp_path, *(path for path in tmp_path.rglob("*") if path.is_dir())]
    for folder in folders:
        (folder / "__pycache__").touch()
        folder.chmod(0o555)
    nowhere = str(tmp_path / "__pycache__" / "home")
    blocked = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], nowhere)
    before = sorted(tmp_path.rglob("*"))
    script = """
import fdmix
fit = fdmix.fit(fdmix.simulate(20, seed=1), draws=20, tune=20, chains=2, seed=1)
assert fit.posterior["beta"].notnull().all()
print(fdmix.__file__)
"""
    try:
        done = python("-c", script, cwd=tmp_path, env=os.environ | blocked)
    finally:
        for folder in folders:
            folder.chmod(0o755)
    assert Path(done.stdout.strip()).parent == package
    assert "compiling" in done.stderr
    assert sorted(tmp_path.rglob("*")) == before
