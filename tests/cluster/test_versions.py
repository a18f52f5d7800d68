"""A study that release c28bca0 began: its first replicate is in the folder, and its second is not."""

import errno
import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import bpi_torch as bpi
from bpi_torch import cluster
from bpi_torch._cli import main
from bpi_torch._cli.sweep_spec import read_study
from bpi_torch._methods.versions import ESTIMATOR_VERSIONS
from bpi_torch.cluster._table import SIDES

from .studies import task_files

BEGUN = Path(__file__).with_name("half_finished")
STUDY = read_study(BEGUN / "study.toml")
CLASSICAL = ["LeaveOneOut", "KSG", "LevinaBickel"]
FIGURES = ["value", "stderr", "bias_error", "estimator_version"]
MIXED = r"different versions.*Copula has 2 of version 1 and 2 of version \d.*redo_outdated=True"


@pytest.fixture(scope="module")
def fresh():
    return cluster.run(STUDY)


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(BEGUN / "results", tmp_path / "results"))


@pytest.fixture
def begun():
    with pytest.warns(bpi.BPIWarning, match="3 of 6 tasks"):
        return cluster.load(BEGUN / "results")


def first_replicate(table):
    return table[table["replicate"] == 0].reset_index(drop=True)


def without_sides(rows):
    """Rows whose two sides are equal, without the columns that other rows of their table need."""
    assert rows[SIDES].eq(rows["bias_error"], axis=0).all(axis=None)
    return rows.drop(columns=SIDES)


def test_old_rows_alone_are_outdated_but_not_mixed(begun):
    summary = cluster.summarize(begun)
    assert list(summary["outdated"]) == [method not in CLASSICAL for method in summary["method"]]
    assert list(begun["estimator_version"].fillna(0)) == list(summary["outdated"])


def test_a_resumed_study_keeps_its_rows_and_says_that_they_are_mixed(folder, begun, fresh):
    before = task_files(folder)
    with pytest.warns(bpi.BPIWarning, match=MIXED):
        table = cluster.run(STUDY, folder)
    assert before.items() <= task_files(folder).items()
    assert_frame_equal(without_sides(first_replicate(table)), begun, check_exact=True)
    assert_frame_equal(table[table["replicate"] == 1], fresh[fresh["replicate"] == 1], check_exact=True)
    with pytest.warns(bpi.BPIWarning, match=MIXED):
        assert_frame_equal(cluster.load(folder), table, check_exact=True)
    with pytest.warns(bpi.BPIWarning, match=MIXED):
        summary = cluster.summarize(table)
    assert (set(summary["replicates"]), summary["outdated"].sum()) == ({2}, 8)
    assert len(pd.read_parquet(folder)) == len(table)
    assert not cluster.summarize(table[table["method"].isin(CLASSICAL)])["outdated"].any()


def test_a_redo_replaces_the_default_rows_and_no_others(folder, begun, fresh):
    with ThreadPoolExecutor(2) as executor:
        table = cluster.run(STUDY, folder, redo_outdated=True, executor=executor)
    assert_frame_equal(table[FIGURES], fresh[FIGURES], rtol=1e-9)
    classical = begun["method"].isin(CLASSICAL)
    assert_frame_equal(without_sides(first_replicate(table)[classical]), begun[classical], check_exact=True)
    assert not cluster.summarize(cluster.load(folder))["outdated"].any()
    before = task_files(folder)
    cluster.run(STUDY, folder, redo_outdated=True)
    assert task_files(folder) == before


def test_an_interrupted_redo_loses_nothing(folder, begun, fresh, monkeypatch):
    calls = []

    def fsync(descriptor):
        calls.append(descriptor)
        if len(calls) > 1:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(OSError, match="No space"):
            cluster.run(STUDY, folder, redo_outdated=True)
    with pytest.warns(bpi.BPIWarning, match="3 of 6 tasks"):
        table = cluster.load(folder)
    assert list(table["value"][6:]) == list(begun["value"][6:])
    assert list(cluster.summarize(table)["outdated"]) == [0] * 6 + [0, 1, 1, 1, 1, 0]
    assert_frame_equal(cluster.run(STUDY, folder, redo_outdated=True)[FIGURES], fresh[FIGURES], rtol=1e-9)


def test_a_redo_that_fails_keeps_the_old_value(folder, begun, monkeypatch):
    def exhausted(*arguments):
        raise MemoryError("for now")

    monkeypatch.setattr(bpi.Extrapolated, "_estimate", exhausted)
    with pytest.warns(bpi.BPIWarning, match="2 outdated estimates failed.*old values.*for now"):
        table = cluster.run(STUDY, folder, redo_outdated=True, shard=(0, 2))
    assert_frame_equal(table[9:][begun.columns], begun[9:], check_exact=True)


def test_one_number_makes_the_rows_of_one_estimator_outdated(tmp_path, monkeypatch):
    cluster.run(STUDY, tmp_path)
    before = task_files(tmp_path)
    monkeypatch.setitem(ESTIMATOR_VERSIONS, "Copula", ESTIMATOR_VERSIONS["Copula"] + 1)
    assert list(cluster.summarize(cluster.load(tmp_path))["outdated"]) == [0] * 7 + [2, 2, 0, 0, 0]
    cluster.run(STUDY, tmp_path, redo_outdated=True)
    redone = sorted(dict(task_files(tmp_path).items() - before.items()))
    assert redone == ["task-000002.parquet", "task-000003.parquet"]


@pytest.mark.filterwarnings("always::bpi_torch.BPIWarning")
def test_the_command_says_so_and_redoes(folder, capsys):
    command = ["sweep", str(BEGUN / "study.toml"), "--output", str(folder)]
    for flags, code in (([], 0), (["--summary", "--strict"], 3)):
        assert main([*command, *flags]) == code
        printed = capsys.readouterr()
        assert printed.err.count("different versions") == 1
        assert printed.out.count("1 outdated") == 8
        assert "8 are outdated" in printed.out
    assert main([*command, "--summary", "--redo-outdated"]) == 2
    assert "--redo-outdated does not apply" in capsys.readouterr().err
    assert main([*command, "--redo-outdated", "--strict", "--json"]) == 0
    printed = capsys.readouterr()
    assert (json.loads(printed.out)["outdated"], printed.err) == (0, "")
