import datetime
import gzip
import io
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import safetensors.torch
import torch
from numpy.testing import assert_array_equal

from bpi_torch import InputError
from bpi_torch._io import ReadOptions, limits, read_table

X = np.random.default_rng(0).normal(size=(40, 3)).round(6)
FRAME = pd.DataFrame(X, columns=list("abc"))
WRITERS = {
    "x.npy": lambda path: np.save(path, X),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(X.astype(">f8"))),
    "records.npy": lambda path: np.save(path, FRAME.to_records(index=False)),
    "x.npz": lambda path: np.savez_compressed(path, X),
    "vectors.npz": lambda path: np.savez(path, **FRAME),
    "x.pt": lambda path: torch.save(torch.tensor(X, requires_grad=True), path),
    "nested.pt": lambda path: torch.save({"epoch": 3, "out": {"z": torch.tensor(X)}}, path),
    "x.safetensors": lambda path: safetensors.torch.save_file({"z": torch.tensor(X)}, path),
    "x.parquet": FRAME.set_index(X[:, 0] * 2).to_parquet,
    "texts.parquet": FRAME.astype(str).to_parquet,
    "lists.parquet": pd.DataFrame({"z": list(X)}).to_parquet,
    "x.xlsx": FRAME.to_excel,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_by_its_contents(tmp_path, name):
    WRITERS[name](tmp_path / name)
    assert_array_equal(read_table((tmp_path / name).rename(tmp_path / "data")).select().values, X)


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_cut_short(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match="cut short"):
        read_table(path)


def test_npy_stays_on_disk_and_in_its_precision(tmp_path):
    np.save(path := tmp_path / "x.npy", X.astype(np.float32))
    table = read_table(path)
    assert isinstance(table.select().values, np.memmap)
    assert isinstance(table.select("1-2").values, np.memmap)
    assert_array_equal(table.select("2,0").values, X.astype(np.float32)[:, [2, 0]], strict=True)


def test_gzipped_npy_from_standard_input(monkeypatch):
    np.save(buffer := io.BytesIO(), X)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(buffer.getvalue()))))
    assert_array_equal(read_table("-").select().values, X)


def test_several_arrays(tmp_path):
    np.savez(path := tmp_path / "x.npz", x=X, y=np.array(["p", "q"] * 20), w=np.ones(3))
    for key, message in [(None, r"'x' \(40, 3\).*--key"), ("z", "no array 'z'"), ("x,w", "number of rows")]:
        with pytest.raises(InputError, match=message):
            read_table(path, ReadOptions(key=key))
    table = read_table(path, ReadOptions(key="x,y"))
    assert table.names == ("x[0]", "x[1]", "x[2]", "y")
    assert_array_equal(table.select("x,y", text=True).values, np.c_[X, [0, 1] * 20])


def test_bfloat16(tmp_path):
    torch.save(z := torch.tensor(X).bfloat16(), tmp_path / "z.pt")
    assert_array_equal(read_table(tmp_path / "z.pt").select().values, z.double().numpy())


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.ones((2, 3, 4)), r"shape \(2, 3, 4\)"),
        (np.ones((0, 3)), "no data"),
        (np.ones(5, complex), "complex128"),
        (np.ones((1, 2**17 + 1), bool), "transpose"),
        (np.array([{}, {}]), "never loaded"),
    ],
)
@pytest.mark.parametrize(("save", "name"), [(np.save, "x.npy"), (np.savez, "x.npz")])
def test_arrays_that_are_no_table(tmp_path, array, message, save, name):
    save(tmp_path / name, array)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / name).select()


def test_objects_in_a_pt_file_are_not_loaded(tmp_path):
    torch.save({"z": torch.ones(9), "day": datetime.date(2024, 1, 1)}, tmp_path / "x.pt")
    with pytest.raises(InputError, match="never loaded"):
        read_table(tmp_path / "x.pt")


def test_small_files_that_declare_huge_arrays(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 2**24)
    with zipfile.ZipFile(tmp_path / "x.npz", "w") as archive, archive.open("x.npy", "w") as member:
        np.lib.format.write_array_header_1_0(
            member, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
        )
    torch.save(torch.zeros(1).expand(10**12), tmp_path / "x.pt")
    pd.DataFrame({"a": np.zeros(2**21, np.int8)}).to_parquet(tmp_path / "x.parquet")
    FRAME.to_excel(tmp_path / "x.xlsx")
    with zipfile.ZipFile(tmp_path / "x.xlsx", "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", bytes(2**24))
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="GiB of memory"):
            read_table(path)


def test_parquet_types(tmp_path):
    pd.DataFrame(
        {
            "n": pd.array([4, None, 1], "Int64"),
            "kind": ["b", None, "a"],
            "flag": [True, False, True],
            "when": pd.date_range("2024", periods=3),
            "typed": ["1.5", "2.5", "oops"],
        }
    ).to_parquet(path := tmp_path / "x.parquet")
    table = read_table(path)
    chosen = table.select("n,kind,flag", text=True)
    assert_array_equal(chosen.values.T, [[4, np.nan, 1], [0, np.nan, 1], [0, 1, 0]])
    assert chosen.left_out["when"] == "dates or times"
    with pytest.raises(InputError, match=r"row 2 .*'oops'"):
        table.select("typed")


def test_workbook_with_notes_a_title_and_numbers_as_text(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Measured in", 2024])
    rows = [
        ["Report"],
        [],
        [None, "a", "b"],
        [None, 1.125, "2,5"],
        [None, "#DIV/0!", 4],
        [None, 3, "1.000,5"],
    ]
    for row in rows:
        (book["Data"] if "Data" in book else book.create_sheet("Data")).append(row)
    book.save(path := tmp_path / "x.xlsx")
    assert_array_equal(read_table(path).select().values, [[1.125, 2.5], [np.nan, 4], [3, 1000.5]])
    book.copy_worksheet(book["Data"])
    book.save(path)
    with pytest.raises(InputError, match="--key"):
        read_table(path)
    assert read_table(path, ReadOptions(key="Data")).select().names == ("a", "b")


def test_a_missing_library_is_named(tmp_path, monkeypatch):
    FRAME.to_parquet(tmp_path / "x.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(ImportError, match=r"pyarrow.*\[files\]"):
        read_table(tmp_path / "x.parquet")
