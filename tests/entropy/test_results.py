import json
import math
import pickle

import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats

import bpi_torch as bpi
from bpi_torch._search.searcher import Search

from .reference import normal

METHODS = [
    bpi.BPI(k=5, m=200, n=100),
    bpi.LeaveOneOut(k=6),
    bpi.BPI(k=9, m=200, n=150, boundary=0.2),
    bpi.Ensemble(),
    bpi.BPI(k=30, m=250, n=100, cross_fit=True),
    bpi.Baryshnikov(k=4),
    bpi.BPI(repeats=2),
    bpi.LeaveOneOut(k=3),
]


def root(f, x):
    return f.sqrt() * x[:, 0].cos()


def figures(result):
    return torch.stack([result.value, result.stderr, result.bias_error])


def made(value=1.0, stderr=0.3, bias_error=0.4, **more):
    parts = {"value": value, "stderr": stderr, "bias_error": bias_error}
    parts = {name: torch.tensor(part, dtype=torch.float64) for name, part in parts.items()}
    return bpi.Estimate(
        measure="Entropy", method=bpi.BPI(k=3), unit="nats", sample_size=1200, **parts, **more
    )


@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_sweep_equals_the_single_calls(batch):
    x, functionals = normal(*batch, 400, 2), [bpi.Shannon(), bpi.Renyi(2), bpi.Tsallis(0.5), root]
    table = bpi.sweep(x, METHODS, functional=functionals, seed=5)
    singles = [bpi.functional(x, g, method=method, seed=5) for g in functionals for method in METHODS]
    for entry, single in zip(table, singles, strict=True):
        assert_allclose(figures(entry), figures(single), rtol=1e-9)
        assert (entry.method, entry.measure, entry.unit) == (single.method, single.measure, single.unit)


def test_one_functional_does_not_change_anothers_automatic_k():
    x, functionals = normal(400, 2), [bpi.Shannon(), bpi.Renyi(30)]
    for entry, g in zip(bpi.sweep(x, [bpi.BPI()], functional=functionals), functionals, strict=True):
        assert_allclose(figures(entry), figures(bpi.functional(x, g, method=bpi.BPI())))


def test_a_sweep_searches_once_for_each_reference_and_evaluation_set(monkeypatch):
    sizes, over = [], Search.over

    def counted(self, reference, norm):
        sizes.append(reference.shape[1])
        return over(self, reference, norm)

    monkeypatch.setattr(Search, "over", counted)
    methods = bpi.grid(bpi.BPI, k=[4, 8, 16], m=[300, 400], n=[100, 200]) + bpi.grid(
        bpi.LeaveOneOut, k=[2, 5]
    )
    bpi.sweep(normal(600, 2), methods, functional=[bpi.Shannon(), bpi.Renyi(0.5)])
    assert sorted(sizes) == [100, 200, 300, 400, 600]


def test_a_grid_varies_its_last_parameter_fastest():
    found = bpi.grid(bpi.BPI, k=range(3, 5), m=[10, 20], n=7)
    assert [(each.k, each.m, each.n) for each in found] == [(3, 10, 7), (3, 20, 7), (4, 10, 7), (4, 20, 7)]
    assert bpi.grid(bpi.BPI, k="optimal") == [bpi.BPI(k="optimal")]


def test_a_sweep_as_a_frame():
    table = bpi.sweep(normal(3, 400, 2), METHODS[:2], unit="bits")
    frame = table.to_frame(level=0.9)
    assert list(frame["method"]) == ["BPI"] * 3 + ["LeaveOneOut"] * 3
    assert list(frame["k"]) == [5] * 3 + [6] * 3
    assert list(frame["problem"]) == [0, 1, 2] * 2
    assert_allclose(frame["value"], table.value.flatten())
    assert_allclose(frame["high"] - frame["value"], stats.norm.ppf(0.95) * frame["stderr"])
    assert repr(table).startswith("Sweep of 2 configurations on 400 rows, in bits")
    assert torch.equal(pickle.loads(pickle.dumps(table)).value, table.value)


@pytest.mark.parametrize("progress", [True, False, None])
def test_a_bar_is_drawn_on_request(progress, capsys):
    bpi.sweep(normal(400, 2), METHODS[:2], progress=progress)
    printed = capsys.readouterr()
    assert ("sweep" in printed.err) == bool(progress)
    assert not printed.out


def test_an_empty_sweep_is_refused():
    with pytest.raises(bpi.InputError, match="nothing to sweep"):
        bpi.sweep(normal(50), [])


def test_intervals_and_p_values_use_both_errors():
    estimate, law = made(), stats.norm(1, 0.5)
    assert_allclose(estimate.interval(), law.interval(0.95))
    assert_allclose(estimate.interval(0.5), law.interval(0.5))
    assert_allclose(estimate.pvalue(), 2 * law.cdf(0))
    assert_allclose(estimate.pvalue(-9, alternative="greater"), law.cdf(-9))
    assert_allclose(estimate.pvalue(0.2, alternative="less"), law.sf(0.2))
    assert made(1.0, 0.0, 0.0).pvalue(1.0) == 1
    with pytest.raises(bpi.InputError, match="level=95"):
        estimate.interval(95)
    with pytest.raises(bpi.InputError, match="alternative='up'"):
        estimate.pvalue(alternative="up")


def test_printing():
    estimate = made(backend="tree", notes=("a < b",))
    assert str(estimate).splitlines() == [
        "Entropy: 1.00 nats, 95% interval [0.02, 1.98] (stderr 0.3, bias error 0.4)",
        "  BPI(k=3), 1,200 rows, tree search",
        "  note: a < b",
    ]
    assert f"{estimate:.3f}" == "1.000"
    assert "a &lt; b" in estimate._repr_html_()
    batch = made([1.0] * 50, [0.1] * 50, [0.0] * 50)
    assert "shape (50,)" in str(batch)
    assert len(str(batch).splitlines()) < 12
    with pytest.raises(bpi.InputError, match=r"shape \(50,\)"):
        float(batch)


def test_a_result_survives_json_and_pickle():
    with pytest.warns(bpi.ReliabilityWarning) as caught:
        estimate = bpi.entropy(normal(2, 60, 10))
    assert caught[0].filename == __file__
    plain = json.loads(json.dumps(estimate.to_dict(level=0.9), allow_nan=False))
    assert plain["value"] == estimate.value.tolist()
    assert plain["interval"][1] == [float(end[1]) for end in estimate.interval(0.9)]
    assert plain["warnings"] == [str(each.message) for each in caught]
    assert plain["format_version"] == 1
    assert pickle.loads(pickle.dumps(estimate)).to_dict(level=0.9) == plain


@pytest.mark.parametrize("method", [None, bpi.BPI(), bpi.LeaveOneOut()], ids=repr)
def test_bits(method):
    x = normal(300, 2)
    nats, bits = (bpi.entropy(x, method=method, unit=unit) for unit in ("nats", "bits"))
    assert bits.unit == "bits"
    assert_allclose(figures(bits) * math.log(2), figures(nats))
    assert_allclose(bits.terms.mean(), bits.value)
    with pytest.raises(bpi.InputError, match="does not apply"):
        bpi.tsallis_entropy(x, 2, method=method, unit="bits")
