"""Compiling on a machine that is not in order, shown on a kernel of one line."""

import ast
import configparser
import errno
import importlib.metadata
import os
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from numba.core import caching
from packaging.requirements import Requirement

import fdmix
from fdmix.sampler.machinery import compilation

KERNEL = """
from fdmix.sampler.machinery.parts import part

@part
def shifted(x: int) -> int:
    return x + 1234567

@part
def either(x: int) -> int:
    return shifted(x) if x > 0 else x
"""
# Before raising a bound in setup.cfg, check these against the new release.
PRIVATE = {
    "numba.core.codegen.JITCodeLibrary": "assembling each kernel only once",
    "numba.core.codegen.get_host_cpu_features": "naming the processor of cached code",
    "numba.core.cgutils": "LLVM's helpers, in the intrinsics for lanes and references",
    "numba.core.typing.templates.AttributeTemplate": "the fields of a reference",
    "numba.core.typing.templates.infer_getattr": "the fields of a reference",
    "numba.core.imputils.lower_constant": "the address of a part",
    "numba.core.compiler.Compiler": "the pipeline that compiles for size",
    "numba.core.compiler_machinery.register_pass": "the pipeline that compiles for size",
    "numba.core.lowering.Lower": "marking a kernel optsize and noinline",
    "numba.core.typed_passes.NativeLowering": "marking a kernel optsize and noinline",
    "numba.core.caching.FunctionCache": "a cache that survives a full disk or a damaged file",
    "numba.core.caching.CompileResultCacheImpl": "a checksum on cached code",
    "numba.core.serialize.dumps": "a checksum on cached code",
}
PUBLIC = ("numba.types", "numba.extending", "dask.array", "dask.threaded", "dask.multiprocessing")


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Return a function that defines the kernel anew, as a new process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))  # numba reads it again
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "tiny_kernel.py").write_text(KERNEL)
    compilation._say.cache_clear()

    def fresh():
        sys.modules.pop("tiny_kernel", None)
        return importlib.import_module("tiny_kernel").shifted

    return fresh


def was_cached(kernel):
    assert kernel(1) == 1234568
    return bool(kernel.dispatcher.stats.cache_hits)


DAMAGE = {
    "empty": lambda contents: b"",
    "cut": lambda contents: contents[: len(contents) // 2],
    "noise": lambda contents: contents[::-1],
    "other constant": lambda contents: contents.replace(b"\x87\xd6\x12", b"\x88\xd6\x12"),
}


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [("nbi", "empty"), ("nbi", "noise"), ("nbc", "cut"), ("nbc", "other constant")],
)
def test_a_damaged_cache_is_replaced(fresh, tmp_path, capsys, suffix, damage):
    assert not was_cached(fresh())
    (file,) = tmp_path.rglob(f"*.{suffix}")
    contents = file.read_bytes()
    if DAMAGE[damage](contents) == contents:
        pytest.skip("this processor's code does not hold the constant as it is")
    file.write_bytes(DAMAGE[damage](contents))
    assert not was_cached(fresh())
    assert was_cached(fresh())
    assert capsys.readouterr().err.count("damaged file") == 1


def test_a_full_disk_costs_only_the_cache(fresh, monkeypatch, capsys):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", full)
    assert not was_cached(fresh())
    assert not was_cached(fresh())
    said = capsys.readouterr().err
    assert said.count("No space left on device") == said.count("NUMBA_CACHE_DIR") == 1


def test_two_kinds_of_processor_share_no_file(fresh, monkeypatch):
    processor = compilation._processor.__wrapped__
    monkeypatch.setattr(compilation, "_processor", processor)
    names = [fresh().dispatcher.py_func.__qualname__]
    # Not "generic", which is what LLVM calls any host that is newer than itself.
    for setting, value in (("CPU_FEATURES", "+sse2"), ("CPU_NAME", "core2")):
        monkeypatch.setattr(numba.config, setting, value)
        names.append(fresh().dispatcher.py_func.__qualname__)
    assert len(set(names)) == 3
    assert "core2" in names[2]


def test_a_part_is_compiled_only_when_it_is_reached_and_is_cached_apart(fresh):
    shifted = fresh()
    either = sys.modules["tiny_kernel"].either
    assert (either(-1), shifted.is_compiled()) == (-1, False)
    assert (either(1), shifted.is_compiled()) == (1234568, True)
    assert was_cached(fresh())
    assert sys.modules["tiny_kernel"].either(2) == 1234569


def test_ctrl_c_while_a_part_compiles_reaches_the_caller(fresh, monkeypatch):
    def interrupted():
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(fresh(), "compiled", interrupted)
        with pytest.raises(KeyboardInterrupt):
            sys.modules["tiny_kernel"].either(1)
    assert sys.modules["tiny_kernel"].either(1) == 1234568


def test_disabled_compilation_is_named():
    script = "import fdmix; fdmix.fit(fdmix.simulate(20, seed=1))"
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert b"RuntimeError: NUMBA_DISABLE_JIT is set" in done.stderr
    assert b"is compiling" not in done.stderr


def imported_names():
    for path in Path(fdmix.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from (prefix + alias.name for alias in node.names)


def test_every_private_name_of_numba_and_dask_is_listed():
    used = {name for name in imported_names() if name.startswith(("numba.", "dask."))}
    assert {name for name in used if not name.startswith(PUBLIC)} <= set(PRIVATE)


@pytest.mark.parametrize("name", PRIVATE)
def test_a_private_name_exists(name):
    module, _, member = name.rpartition(".")
    assert hasattr(importlib.import_module(module), member), f"{name} serves for {PRIVATE[name]}"


@pytest.mark.parametrize("library", ["numba", "formulaic"])
def test_a_library_whose_private_names_are_used_is_bounded(library):
    setup = configparser.ConfigParser()
    setup.read(Path(__file__).parents[2] / "setup.cfg")
    required = map(Requirement, setup["options"]["install_requires"].split())
    versions = next(item.specifier for item in required if item.name == library)
    assert importlib.metadata.version(library) in versions
    assert "99" not in versions
