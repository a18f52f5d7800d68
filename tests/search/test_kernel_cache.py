"""Where compiled kernels are kept, and what happens when that goes wrong."""

import importlib
import logging
import os
import pkgutil
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numba.core.compiler import CompileResult

from bpi_torch._cli import main
from bpi_torch._search.cpu import cache, jit, pipeline

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs owners and modes")


def double_first(x):
    return 2 * x[0]


@pytest.fixture
def folder(monkeypatch, tmp_path):
    (tmp_path / "temporary").mkdir(0o700)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(cache, "in_memory", set())
    cache._advise.cache_clear()
    return tmp_path / "cache"


@pytest.fixture
def unwritable(folder):
    """A file in the folder's place stops root too. Returns where the temporary cache would be."""
    folder.touch()
    return folder.parent / "temporary" / f"bpi-torch-{os.getuid()}"


def compiles():
    """Whether a new process would have to compile the kernel, which must work either way."""
    kernel = jit.kernel(double_first)
    assert kernel(np.array([3.0])) == 6
    [dispatcher] = kernel.compiled.values()
    return bool(dispatcher.stats.cache_misses)


def test_the_cache_is_used_and_survives_damage(folder, monkeypatch):
    assert (compiles(), compiles()) == (True, False)
    [file] = folder.glob("*/*/*")
    data = bytearray(file.read_bytes())
    data[len(data) // 4] ^= 1
    file.write_bytes(data)
    assert (compiles(), compiles()) == (True, False)
    for module, name, other in [(cache, "edition", lambda: "other sources"), (jit, "_TARGET", "other CPU")]:
        monkeypatch.setattr(module, name, other)
        assert compiles()


def test_a_cache_is_read_without_any_writing(folder, monkeypatch):
    compiles()
    monkeypatch.setattr(cache, "write", pytest.fail)
    before = {path: path.stat().st_mtime_ns for path in folder.parent.rglob("*")}
    assert not compiles()
    assert before == {path: path.stat().st_mtime_ns for path in folder.parent.rglob("*")}


@posix
def test_an_unwritable_cache_gives_way_to_a_private_one(unwritable, caplog):
    with caplog.at_level(logging.WARNING):
        assert (compiles(), compiles()) == (True, False)
        cache.write("another", b"kernel")
    [advice] = caplog.messages
    assert "NUMBA_CACHE_DIR" in advice
    assert str(unwritable) in advice
    assert unwritable.stat().st_mode & 0o777 == 0o700


@posix
@pytest.mark.parametrize("fault", ["open", "link", "foreign", "open parent"])
def test_a_temporary_folder_that_others_could_fill_is_not_used(unwritable, monkeypatch, caplog, fault):
    cache.write("kernel", b"code")
    assert cache.read("kernel") == b"code"
    if fault == "open":
        unwritable.chmod(0o777)
    elif fault == "link":
        unwritable.symlink_to(unwritable.rename(unwritable.with_name("elsewhere")))
    elif fault == "foreign":
        other = os.getuid() + 1
        unwritable.rename(unwritable.with_name(f"bpi-torch-{other}"))
        monkeypatch.setattr(os, "getuid", lambda: other)
    else:
        unwritable.parent.chmod(0o777)
    assert cache.read("kernel") is None
    assert compiles()
    assert "every process" in caplog.messages[-1]


def test_writers_that_start_together_leave_one_whole_file(folder):
    versions = [bytes([i]) * 300_000 for i in range(8)]

    def write_and_read(data):
        cache.write("kernel", data)
        return cache.read("kernel")

    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(write_and_read, versions * 5)) <= set(versions)
    assert [file.name for file in folder.glob("*/*/*")] == ["kernel"]


def test_numbas_own_cache_takes_over_if_its_private_methods_go(folder, monkeypatch):
    monkeypatch.setattr(jit, "_result_class", lambda: object)
    assert (compiles(), compiles()) == (True, False)
    assert list(folder.rglob("*.nbi"))


@pytest.mark.parametrize("method", ["_reduce", "_rebuild"])
def test_kernels_run_if_numbas_private_methods_change(folder, monkeypatch, method):
    monkeypatch.setattr(CompileResult, method, lambda: None)
    assert (compiles(), compiles()) == (True, True)


@pytest.mark.parametrize("supported", [True, False])
def test_a_helper_is_only_linked_unless_numba_has_changed(folder, monkeypatch, supported):
    assert pipeline.supported()
    monkeypatch.setattr(pipeline, "supported", lambda: supported)
    inner = jit.helper(lambda x: 2 * x[0])
    kernel = jit.emitted(lambda x: inner(x) + 1)
    assert kernel(np.array([3.0])) == 7
    [[result]] = (dispatcher.overloads.values() for dispatcher in kernel.compiled.values())
    assert (type(result.library).__module__ == pipeline.__name__) == supported


@pytest.mark.parametrize("terminal", [False, True])
def test_compilation_is_announced_once_and_only_in_a_terminal(folder, monkeypatch, capsys, terminal):
    monkeypatch.setattr(jit, "watched", lambda: terminal)
    jit._announce.cache_clear()
    kernel = jit.kernel(double_first)
    assert (kernel(np.array([3])), kernel(np.array([0.5]))) == (6, 1)
    assert capsys.readouterr().err.count("compiling") == terminal


def test_the_command_leaves_no_kernel_uncompiled(monkeypatch, capsys):
    names = [found.name for found in pkgutil.iter_modules([os.path.dirname(cache.__file__)])]
    modules = [importlib.import_module(f".{name}", cache.__package__) for name in names]
    kernels = {item for module in modules for item in vars(module).values() if isinstance(item, jit.Kernel)}
    for kernel in kernels:
        monkeypatch.setattr(kernel, "compiled", {})
    monkeypatch.setattr(cache, "in_memory", set())
    assert main(["compile"]) == 0
    assert str(cache.filled()[0]) in capsys.readouterr().out
    for kernel in kernels:
        assert set(map(str, kernel.compiled)) in ({"float32", "float64"}, {"int32"}), kernel.name
    monkeypatch.setattr(cache, "read", lambda _: None)
    assert main(["compile"]) == 1
    assert "NUMBA_CACHE_DIR" in capsys.readouterr().err
