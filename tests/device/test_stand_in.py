"""What the measures do on a stand-in device. Registering it affects a whole process, so scripts run apart."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from torch.utils import backend_registration

pytestmark = pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"), reason="needs a newer torch"
)


def output(script):
    command = [sys.executable, "-m", f"tests.device.{script}"]
    run = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr
    return run.stdout


@pytest.fixture(scope="module")
def work():
    return json.loads(output("work"))


def test_every_mix_of_containers_and_devices_gives_the_same_result():
    assert output("containers") == "mixed"


def test_the_counter_sees_what_is_planted(work):
    planted = work["planted"]
    assert [planted[name]["waits"] for name in ("item", "mask", "upload", "download", "view")] == [
        1,
        1,
        1,
        1,
        0,
    ]
    assert planted["view"]["launches"] == 0
    assert planted["download"]["downloaded"] == 2 * 500 * 3 * 4
    assert planted["download"]["largest download"] == 2 * 500 * 3
    assert planted["numpy"]["host array"] >= 8 * 10**6


@pytest.mark.parametrize(("name", "launches", "waits"), [("entropy", 300, 6), ("information", 340, 9)])
def test_the_defaults_keep_their_rows_on_the_device(work, name, launches, waits):
    small, large = work[name]
    for counts in (small, large):
        assert counts["launches"] <= launches
        assert counts["waits"] <= waits
        assert counts["downloaded"] < 300_000
        assert counts["gap"] < 0.01
    assert large["waits"] <= small["waits"] + 1  # a few rows are probed for near-copies on the host


def test_the_checks_share_their_transfers(work):
    cases = [work["entropy"][1], work["information"][1], work["untidy"], work["label"]]
    for counts, waits, launches in zip(cases, (2, 4, 7, 4), (95, 80, 175, 150), strict=True):
        assert counts["waits of the checks"] <= waits
        assert counts["launches of the checks"] <= launches
        assert counts["gap"] < 0.01


def test_information_makes_no_pass_over_the_rows_on_the_host(work):
    assert work["information"][1]["host array"] < 4 * 400_000


def test_no_kind_of_data_brings_its_rows_to_the_host(work):
    assert len(work["transfers"]) > 10
    assert {case: callers for case, callers in work["transfers"].items() if callers} == {}


def test_chunks_add_no_waits(work):
    whole, chunked = work["information"][0], work["information in chunks"]
    assert chunked["launches"] > whole["launches"]
    assert chunked["waits"] == whole["waits"]


def test_large_batches_reach_the_linear_algebra_in_parts(work):
    for counts in work["batches"]:
        assert 1 < counts["matrices"] <= 24
        assert counts["gap"] < 0.01


def test_a_device_breaks_ties_as_the_cpu_does(work):
    assert work["ranks"] == [True, True]
