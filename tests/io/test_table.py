import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from bpi_torch import InputError
from bpi_torch._io import ReadOptions, read_table

NUCLEI = Path(__file__).parents[2] / "examples/data/nuclei.csv"


@pytest.fixture
def table(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text('Mass,"w, net",x,x,1,kind\n0.5,1,2,3,4,None\n5.5,6,7,8,9,b\n7.5,1,1,1,1,\n8,2,3,4,5,b\n')
    return read_table(path, ReadOptions(header=True))


@pytest.mark.parametrize(
    ("columns", "positions"),
    [
        ("Mass", [0]),
        ("mass, 3", [0, 3]),
        ("w, net", [1]),
        ('"w, net",Mass', [1, 0]),
        ("2-4", [2, 3, 4]),
        ("x#3", [3]),
        ("1", [4]),
        ("#1", [1]),
        ([1, "1"], [1, 4]),
    ],
)
def test_find(table, columns, positions):
    assert table.find(columns) == positions


def test_a_name_that_is_also_a_number_is_pointed_out(table):
    table.find("1")
    assert "'#1'" in table.notes[-1]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ("x", "Columns 2 and 3 are all called 'x'"),
        ("Mas", "Did you mean 'Mass'"),
        ("6", "from 0 to 5"),
        ("Mass,0", "chosen twice"),
        ("", "No column was named"),
        ("kind", "'kind' is not numbers"),
    ],
)
def test_bad_choices(table, columns, message):
    with pytest.raises(InputError, match=message):
        table.select(columns)


def test_labels(table):
    chosen = table.select("kind,#1,Mass", text=True, labels=[1])
    assert list(chosen.classes) == ["kind", "w, net"]
    assert chosen.as_data()["kind"].tolist() == ["None", "b", None, "b"]
    assert_array_equal(chosen.values.T, [[0, 1, np.nan, 1], [0, 2, 0, 1], [0.5, 5.5, 7.5, 8]])


def test_the_example_file():
    table = read_table(NUCLEI)
    assert_array_equal(table.select().values, np.loadtxt(NUCLEI, delimiter=",", skiprows=1, usecols=range(5)))
    assert table.select("1-4").left_out == {"radius": "not chosen", "diagnosis": "text, such as 'malignant'"}
    assert table.select("diagnosis", text=True).values.sum() == 357
    assert not table.notes


def test_a_csv_file_needs_no_heavy_library():
    code = (
        "import sys; from bpi_torch._io import read_table; read_table(sys.argv[1]).select();"
        "assert not {'torch', 'pandas', 'pyarrow'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, NUCLEI], check=True, cwd=NUCLEI.parents[2])
