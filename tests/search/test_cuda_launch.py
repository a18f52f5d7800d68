"""From the CUDA source to a launch: NVRTC, the disk cache, and the calls of the driver."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from bpi_torch._cli import main
from bpi_torch._doctor import compilation
from bpi_torch._search import choice
from bpi_torch._search.cuda import compiler, driver, programs, trust
from bpi_torch._search.searcher import Search
from tests.search.emulator import MISSING

pytestmark = pytest.mark.skipif(driver.cuda_status().nvrtc is None, reason="needs the extra 'cuda'")

PROGRAM = programs.search_program(torch.float32, 1, "max", False)


@pytest.fixture(autouse=True)
def _private_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))


@pytest.fixture
def compilations(monkeypatch):
    """Replaces the compiler by one that numbers its images."""
    made = []

    def number(program, target):
        made.append(target)
        return compiler.Compiled(b"image %d" % len(made), ())

    monkeypatch.setattr(compiler, "compile_program", number)
    return made


@pytest.mark.parametrize("target", ["sm_80", "sm_90", "sm_120"])
def test_every_kernel_compiles_into_96_registers_without_spills(target, capsys, monkeypatch):
    """All programs for one target. For the others, those that hold the most: the widest and the general."""
    widths = {
        "float": programs.MOST_HELD_COLUMNS[torch.float32],
        "double": programs.MOST_HELD_COLUMNS[torch.float64],
    }
    narrow = [{f"REAL={real}", f"COLUMNS={d}"} for real, most in widths.items() for d in range(1, most)]
    chosen = compilation.all_programs()
    if target != "sm_90":
        chosen = [each for each in chosen if not any(macros <= set(each.macros) for macros in narrow)]
        monkeypatch.setattr(compilation, "all_programs", chosen.copy)
    assert main(["doctor", "--compile", target, "--json"]) == 0
    builds = json.loads(capsys.readouterr().out)["builds"]
    assert [build["program"] for build in builds] == [str(each) for each in chosen]
    assert len(list(compiler.cache_folder().iterdir())) == len(builds)
    for build in builds:
        source = programs.sources()[build["program"].split()[0]]
        assert len(build["kernels"]) == source.count(b"\nKERNEL ") > 0, build
        assert all(usage["registers"] <= 96 and not usage["local_bytes"] for usage in build["kernels"]), build


def test_a_spill_would_be_reported(monkeypatch):
    starved = {name: text.replace(b"WARP, 10)", b"WARP, 32)") for name, text in programs.sources().items()}
    monkeypatch.setattr(compiler, "sources", starved.copy)
    wide = programs.search_program(torch.float32, 8, "euclidean", False)
    assert any(usage.local_bytes for usage in compiler.compile_program(wide, "sm_80").usage)


def test_the_doctor_reports_what_does_not_compile(monkeypatch, capsys):
    monkeypatch.setattr(compilation, "all_programs", lambda: [PROGRAM._replace(macros=("REAL=nonsense",))])
    assert main(["doctor", "--compile", "sm_80"]) == 1
    assert "nonsense" in capsys.readouterr().out
    assert main(["doctor", "--compile", "sm_80,a100"]) == 2
    assert "no target 'a100'" in capsys.readouterr().err


def test_a_gpu_that_nvrtc_does_not_know_gets_ptx():
    assert compiler.target_for((8, 6)) == "sm_86"
    target = compiler.target_for((99, 0))
    assert target == f"compute_{max(compiler.architectures())}"
    image = compiler.image_of(PROGRAM, target)
    assert b".entry nearest(" in image
    assert image.endswith(b"\0")


@pytest.mark.parametrize(
    ("capability", "words"), [((7, 0), "nvrtc-cu12"), ((6, 1), "nvrtc-cu12"), ((3, 7), "No release")]
)
def test_a_gpu_too_old_for_nvrtc_gets_one_warning_with_the_remedy(monkeypatch, capability, words):
    monkeypatch.setattr(compiler, "architectures", lambda: [75, 80, 90])
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: capability)
    monkeypatch.setattr(choice, "cuda_problem", lambda _: None)
    monkeypatch.setattr(trust, "_failed", set())
    search = Search("cuda")
    with pytest.warns(RuntimeWarning, match=f"sm_75 and later.*{words}") as seen:
        found = [search.over(torch.arange(9.0).view(1, 9, 1)).knn(None, [k])[0].max() for k in (1, 2)]
    assert (len(seen), search.used, found) == (1, ["tiled"], [1, 2])


@pytest.mark.parametrize(("version", "bypassed"), [((12, 8), False), ((12, 9), True), ((13, 0), True)])
def test_the_cache_of_the_driver_is_bypassed_where_nvrtc_has_one(monkeypatch, version, bypassed):
    """A hit there would leave out the report of the registers. Older releases refuse the option."""
    monkeypatch.setattr(compiler, "nvrtc_version", lambda: version)
    assert ("--no-cache" in compiler._options(PROGRAM, "sm_80")) == bypassed


def test_the_cache_is_keyed_by_all_that_goes_into_an_image(compilations, monkeypatch):
    assert compiler.image_of(PROGRAM, "sm_80") == compiler.image_of(PROGRAM, "sm_80") == b"image 1"
    assert compiler.image_of(PROGRAM, "sm_90") == b"image 2"
    assert compiler.image_of(programs.search_program(torch.float64, 1, "max", False), "sm_80") == b"image 3"
    monkeypatch.setattr(compiler, "nvrtc_version", lambda: (99, 0))
    assert compiler.image_of(PROGRAM, "sm_80") == b"image 4"
    monkeypatch.setattr(compiler, "sources", lambda: programs.sources() | {"heap.cuh": b""})
    assert compiler.image_of(PROGRAM, "sm_80") == b"image 5"


def test_a_damaged_or_unwritable_cache_only_costs_a_compilation(compilations, monkeypatch):
    compiler.image_of(PROGRAM, "sm_80")
    (path,) = compiler.cache_folder().iterdir()
    path.write_bytes(path.read_bytes()[:-1])
    assert compiler.image_of(PROGRAM, "sm_80") == compiler.image_of(PROGRAM, "sm_80") == b"image 2"
    monkeypatch.setenv("XDG_CACHE_HOME", str(path))
    assert compiler.image_of(PROGRAM, "sm_80") == b"image 3"
    monkeypatch.chdir(path.parent)
    monkeypatch.setenv("XDG_CACHE_HOME", "relative")
    assert [compiler.image_of(PROGRAM, "sm_80") for _ in range(2)] == [b"image 4", b"image 5"]


@pytest.mark.skipif(bool(MISSING), reason=str(MISSING))
@pytest.mark.skipif(torch.version.cuda is not None, reason="this torch may load the real driver first")
def test_the_driver_gets_the_right_arguments_context_and_stream():
    command = [sys.executable, "-m", "tests.search.stand_in_driver"]
    done = subprocess.run(
        command, cwd=Path(__file__).parents[2], env=os.environ, capture_output=True, text=True
    )
    assert done.stdout == "launched", done.stderr
