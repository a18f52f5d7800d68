import csv
import json
import math
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import bpi_torch as bpi
from bpi_torch._cli import _COMMANDS, build_parser, main

ROOT = Path(__file__).parents[2]
RANDOM = np.random.default_rng(0)
A, B, C = RANDOM.normal(size=(3, 1000)).cumsum(0)  # a Markov chain
SIGN = np.where(A > 0, "up", "down")


def write(path, columns):
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(
            [list(columns), *zip(*(c.tolist() for c in columns.values()), strict=True)]
        )
    return path


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "t.csv", {"id": np.arange(len(A)), "a": A, "b": B, "c": C, "sign": SIGN})

    def run(line, code=0):
        try:
            returned = main(shlex.split(line))
        except SystemExit as stop:
            returned = stop.code
        out, err = capsys.readouterr()
        assert returned == code, err
        return err if code in (1, 2, 130) else json.loads(out) if "--json" in line else out

    return run


def test_standardising_takes_out_the_scales(run):
    plain, scaled = (run(f"entropy t.csv --columns a,c --json {flag}") for flag in ("", "--standardise"))
    assert plain["value"] - scaled["value"] == pytest.approx(math.log(A.std() * C.std()), abs=1e-4)
    assert "Leave it out" in run("entropy t.csv --columns a --standardise --period 360", 2)


def test_entropy_is_the_librarys(run):
    record = run("entropy t.csv --columns a,2 --json --level 0.9")
    expected = bpi.entropy({"a": A, "b": B}).to_dict(level=0.9)
    assert {key: record[key] for key in expected} == expected
    assert abs(record["value"] - math.log(2 * math.pi * math.e)) < 4 * record["stderr"]
    assert record["columns"] == ["a", "b"]
    assert record["left_out"] == {
        "id": "a row index",
        "c": "not chosen",
        "sign": f"text, such as '{SIGN[0]}'",
    }


def test_flags_reach_the_library(run):
    record = run(
        "entropy t.csv --columns a,b --json --alpha 0.5 --unit bits --seed 3 --backend dense --memory 64MiB "
        "--resolution 0.01,none --method bpi --k 9 --m 600 --n 300 --boundary 0.3 --set bias-correction=false"
    )
    method = bpi.BPI(k=9, m=600, n=300, boundary=0.3, bias_correction=False)
    options = {"unit": "bits", "seed": 3, "resolution": (0.01, None)}
    assert record["value"] == pytest.approx(
        float(bpi.renyi_entropy(np.c_[A, B], 0.5, method=method, **options))
    )
    assert record["backend"] == "dense"


def test_support(run):
    np.save("box.npy", x := RANDOM.uniform([-1, 0], [1, 5], size=(500, 2)))
    assert run("entropy box.npy --support=-1,1,0,5 --json")["value"] == float(
        bpi.entropy(x, support=([-1, 0], [1, 5]))
    )


def test_every_flag_of_the_library_is_here():
    args = build_parser().parse_args(["entropy", "t.csv"])
    assert set(bpi.Options.__annotations__) <= set(vars(args))


@pytest.mark.parametrize("command", ["entropy", "mi", "dimension", "structure"])
def test_every_method_that_is_offered_exists(command):
    assert set(build_parser().parse_args([command, "t.csv"]).methods) <= set(bpi.__all__)


def test_the_readable_result(run):
    out = run("entropy t.csv --level 0.9")
    value, low, high = map(float, re.match(r".*: (\S+) nats, 90% interval \[(\S+), (\S+)\]", out).groups())
    estimate = bpi.entropy(np.c_[A, B, C])
    assert [value, low, high] == pytest.approx(
        [float(estimate), *map(float, estimate.interval(0.9))], abs=0.006
    )
    assert re.search(r"columns: +a, b, c\n +left out: +id \(a row index\); sign \(text", out)


@pytest.mark.parametrize(
    ("flags", "truth"),
    [("--x a --y b", math.log(2) / 2), ("--x a --y c --given b", 0), ("--x a,b --y sign", math.log(2))],
)
def test_mutual_information(run, flags, truth):
    assert run(f"mi t.csv {flags} --json")["value"] == pytest.approx(truth, abs=0.09)


def test_numbers_as_labels_and_the_independence_test(run):
    write(Path("n.csv"), {"x": B[:200], "class": (A[:200] > 0).astype(int)})
    record = run("mi n.csv --x x --y class --discrete class --test --json")
    assert record["value"] == pytest.approx(float(bpi.mutual_information(B[:200], A[:200] > 0)))
    assert record["pvalue"] < 0.01


def test_the_conditional_test(run):
    chain = run("mi t.csv --x a --y c --given b --test --json")
    assert chain["measure"] == "conditional mutual information"
    assert chain["pvalue"] > 0.01
    assert run("mi t.csv --x a --y b --given c --test --json")["pvalue"] < 1e-3


def test_matrix_and_tree(run):
    matrix = run("mi t.csv --json --csv pairs.csv")
    assert matrix["value"] == bpi.mutual_information_matrix(np.c_[A, B, C]).value.tolist()
    first = next(csv.DictReader(Path("pairs.csv").read_text("utf-8-sig").splitlines()))
    assert (first["x"], first["y"], float(first["high"])) == ("b", "c", matrix["interval"][1][2][1])
    assert run("structure t.csv --json")["edges"] == [["b", "c"], ["a", "b"]]


def test_models(run):
    record = run("structure t.csv --model 'c,a|b' --model 'a|b,c' --json")
    assert record["models"][0] == [["a"], ["b", "c"]]
    assert record["gap"]["value"][1] == pytest.approx(math.log(2) / 2, abs=0.1)


def test_dimension(run):
    write(Path("sheet.csv"), {"u": A, "v": B, "w": np.sin(A)})
    assert run("dimension sheet.csv --json")["value"] == pytest.approx(2, abs=0.2)
    write(Path("stall.csv"), {"u": A, "v": np.r_[B[:500], A[500:700], B[700:]], "w": A})
    [(start, stop)] = run("dimension stall.csv --length 100 --false-alarms 1e-4 --json")["episodes"]
    assert 400 < start <= 520 < 680 <= stop < 800


@pytest.mark.parametrize(
    "line",
    [
        "entropy",
        "entropy --method bpi --k 4 --alpha 2",
        "mi --x 0 --y 1",
        "mi --x 0 --y 1 --method ksg",
        "mi --csv pairs.csv",
        "structure",
        "dimension --length 64",
    ],
)
def test_pictures_and_names_that_stay_text(run, line):
    names = ["=1+1", r"$\broken{$", "\x1b]0;title\x07\N{RIGHT-TO-LEFT OVERRIDE}"]
    write(Path("odd.csv"), dict(zip(names, (A[:300], B[:300].round(1), C[:300]), strict=True)))
    out = run(f"{line} odd.csv --plot p.png")
    assert "=1+1" in out
    assert out.replace("\n", "").isprintable()
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")
    if "--csv" in line:
        assert '"\'=1+1"' in Path("pairs.csv").read_text("utf-8-sig")


def test_missing_values(run):
    write(Path("gap.csv"), {"a": np.r_[A[:9], np.nan, A[9:]]})
    assert "line 11, column 'a'. Pass --nan-policy omit" in run("entropy gap.csv", 2)
    assert "1,000 of 1,001" in run("entropy gap.csv --nan-policy omit")


def test_the_entropy_of_labels(run):
    record = run("entropy t.csv --discrete sign --json")
    assert record["value"] == pytest.approx(float(bpi.entropy(SIGN, discrete=True)))
    assert "no other columns" in run("entropy t.csv --columns a,sign --discrete sign", 2)


def test_warnings_name_flags_and_can_fail_the_run(run):
    write(Path("series.csv"), {"a": np.convolve(A, np.ones(12), "valid")})
    assert re.search("warning: .*--window auto", run("entropy series.csv"))
    assert run("entropy series.csv --strict --json", 3)["warnings"]
    assert not run("entropy series.csv --strict --json --window auto")["warnings"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("entropy none.csv", "none.csv: No such file"),
        ("entropy t.csv --columns sign", "'sign' is not numbers"),
        ("entropy t.csv --level 95", "between 0 and 1"),
        ("entropy t.csv --method leave-one-out --k 5000", "--k 5000 needs"),
        ("entropy t.csv --method leave-one-out --k many", "--k many is not usable"),
        ("entropy t.csv --method leave-one-out --m 5", "no parameter 'm'.*--method bpi"),
        ("entropy t.csv --method bpi --set repeats=2 --set shuffle=false", "--set shuffle=true"),
        ("entropy t.csv --set k", "NAME=VALUE"),
        ("entropy t.csv --device gpu", "--device gpu"),
        ("entropy t.csv --memory 1", "--memory 1 "),
        ("entropy t.csv --window 1.5", "--window 1.5"),
        ("entropy t.csv --support 1", "LOW,HIGH"),
        ("entropy t.csv --plot p.txt", r"\.png"),
        ("entropy t.csv --plot no/p.png", "folder that exists"),
        ("entropy t.csv --weights a", "--weights is negative in .* first in line 3"),
        ("entropy t.csv --period 1,2", "--period has 2 entries.*none for.*NAME=360"),
        ("entropy t.csv --period a=1,b", "NAME=VALUE"),
        ("entropy t.csv --groups sign --method bpi", "--window or --groups. Pass --method bpi --set shuffle"),
        ("dimension t.csv --length 99 --groups sign", "--groups does not apply to windows along a series"),
        ("mi t.csv --x a", "both --x and --y"),
        ("mi t.csv --columns a", "two or more"),
        ("mi t.csv --csv t.csv", "overwrite the data"),
        ("dimension t.csv --step 5", "--length"),
        ("structure t.csv --model 'a|b'", "at least twice"),
        ("structure t.csv --model 'a|b' --model 'a,b|c'", "leaves out 'c'"),
        ("entropie t.csv", "invalid choice"),
    ],
)
def test_bad_input_gets_one_line(run, line, message):
    err = run(line, 2)
    assert re.fullmatch(f"bpi: error: .*{message}.*\n", err)


@pytest.mark.parametrize(
    ("error", "code", "message"),
    [(KeyboardInterrupt, 130, "interrupted"), (MemoryError, 1, "--memory"), (KeyError, 1, "BPI_TRACEBACK")],
)
def test_failures_in_mid_run(run, monkeypatch, error, code, message):
    def fail(*args, **keywords):
        raise error

    monkeypatch.setattr(bpi, "entropy", fail)
    assert message in run("entropy t.csv", code)


@pytest.mark.parametrize(("status", "code"), [("ok", 0), ("failed", 1)])
def test_doctor_exits_with_its_verdict(monkeypatch, capsys, status, code):
    from bpi_torch import _doctor

    report = _doctor.Report(
        {}, (), _doctor.FaissStatus(None, 0, ""), (), (_doctor.Check("cpu", "tree", status),)
    )
    monkeypatch.setattr(_doctor, "examine", lambda quick: report)
    assert main(["doctor", "--quick", "--json"]) == code
    assert json.loads(capsys.readouterr().out)["ok"] == (code == 0)


def test_help_and_file_errors_need_no_torch():
    code = """
import contextlib, sys
from bpi_torch._cli import _COMMANDS, main
for words in [[], *([name] for name in _COMMANDS)]:
    with contextlib.suppress(SystemExit):
        main([*words, "--help"])
assert "numpy" not in sys.modules
assert main(["entropy", "examples/data/nuclei.csv", "--columns", "none"]) == 2
assert "torch" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("usage: bpi") == 1 + len(_COMMANDS)


@pytest.mark.skipif(os.name != "posix", reason="Windows reports a closed pipe differently")
def test_a_real_process_between_pipes():
    reader, writer = os.pipe()
    os.close(reader)
    table = "größe\n" + "\n".join(map(str, A))
    command = [sys.executable, "-m", "bpi_torch", "entropy", "-"]
    environment = {**os.environ, "PYTHONIOENCODING": "ascii"}
    done = subprocess.run(
        command, input=table.encode(), stdout=writer, stderr=subprocess.PIPE, cwd=ROOT, env=environment
    )
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


def test_the_manuals_examples_run(run):
    lines = re.findall(r"^bpi (.*nuclei\.csv.*)$", (ROOT / "docs/command.md").read_text(), re.MULTILINE)
    assert len(lines) > 5
    for line in lines:
        assert run(line.replace("examples", shlex.quote(str(ROOT / "examples"))))


def test_weights_and_groups_are_columns_that_leave_the_measurements(run, tmp_path):
    weights, trial = np.exp(A / 4), np.array([f"t{row // 10}" for row in range(len(A))])
    write(tmp_path / "w.csv", {"a": A, "w": weights, "b": B, "trial": trial})
    found = run("entropy w.csv --weights w --groups trial --period 3,none --json")
    expected = bpi.entropy(np.c_[A, B], weights=weights, groups=trial, period=[3, None])
    assert found["value"] == pytest.approx(float(expected))
    assert [found[key] for key in ("columns", "weights", "groups", "left_out")] == [
        ["a", "b"],
        ["w"],
        ["trial"],
        {},
    ]
    assert run("mi w.csv --weights w --json")["columns"] == ["a", "b"]
    assert "Name one" in run("entropy w.csv --weights a,w", 2)


@pytest.fixture
def angles(tmp_path):
    """Two locked angles whose mode lies on the seam, and a distance, as PLUMED prints them."""
    random = np.random.default_rng(1)
    phi = random.vonmises(math.pi, 1, 600)
    values = np.c_[random.normal(size=600), phi, np.angle(np.exp(1j * (phi + random.vonmises(0, 4, 600))))]
    domains = "".join(f"\n#! SET min_{name} -pi\n#! SET max_{name} pi" for name in ("phi", "psi"))
    header = f"#! FIELDS time d phi psi{domains}"
    np.savetxt(tmp_path / "COLVAR", np.c_[np.arange(600) % 400, values], header=header, comments="")
    return values


def test_the_period_of_a_file_reaches_the_measures(run, angles):
    d, phi, psi = angles.T
    found = run("entropy COLVAR --json")
    assert found["value"] == pytest.approx(float(bpi.entropy(angles, period=[None, math.tau, math.tau])))
    assert found["period"] == {"phi": math.tau, "psi": math.tau}
    expected = bpi.mutual_information(psi, d, given=phi, period=[math.tau, None, math.tau])
    assert run("mi COLVAR --x psi --y d --given phi --json")["value"] == pytest.approx(float(expected))
    for line in ["mi", "structure", "dimension", "structure --model 'psi|d' --model psi,d"]:
        assert re.search(r"period: .*psi 6.28319 \(from the file\)", run(f"{line} COLVAR"))
    assert "--period none" in run("entropy COLVAR --support=-9,9", 2)


@pytest.mark.parametrize(
    ("flag", "periods"),
    [
        ("none", None),
        ("2pi", {"d": math.tau, "phi": math.tau}),
        ("none,pi", {"phi": math.pi}),
        ("d=24", {"d": 24, "phi": math.tau}),
        ("d,psi=24,phi=none", {"d": 24}),
    ],
)
@pytest.mark.usefixtures("angles")
def test_the_flag_overrides_the_period_of_a_file(run, flag, periods):
    found = run(f"entropy COLVAR --columns d,phi --period {flag} --json")
    assert found.get("period") == periods
    assert {name for name, kind in found["kinds"]["x"].items() if kind == "periodic"} == set(periods or ())


def test_y_alone_is_set_against_all_other_measurements(run):
    found = run("mi t.csv --y c --json")
    assert (found["x"], found["value"]) == (["a", "b"], run("mi t.csv --x a,b --y c --json")["value"])
    assert run("mi t.csv --y sign --given b --json")["x"] == ["a", "c"]
    assert "in --x" in run("mi t.csv --y a,b,c", 2)
