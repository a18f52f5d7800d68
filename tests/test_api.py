"""The public API is the recorded one, is all in the manual, and has one form throughout."""

import dataclasses
import inspect
import json
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
import torch

import bpi_torch as bpi

from . import surface

EXPORTS = dict(surface.exports())
X = np.random.default_rng(0).standard_normal((300, 3))
MODELS = [[(0, 1), 2], [0, (1, 2)]]


def test_the_surface_is_the_recorded_one():
    recorded, found = surface.SNAPSHOT.read_text(encoding="utf-8").splitlines(), surface.surface()
    broken = [line for line in recorded if line not in found]
    assert broken == [], "These were promised, and have changed or gone."
    added = [line for line in found if line not in recorded]
    assert added == [], "These would be promised for ever. To do that, run `python -m tests.surface`."


def test_the_surface_shows_defaults_and_every_kind_of_member():
    class Base:
        __module__ = "bpi_torch.somewhere"

        def inherited(self, a: int, *, b: float = 0.5): ...

    class Sample(Base):
        __module__ = "bpi_torch.somewhere"

        def __init__(self, k=4):
            self.k, self._hidden = k, self.inherited(k)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(inspect, "getsource", lambda kind, read=inspect.getsource: read(Sample.__init__))
        assert list(surface.described("S", Sample)) == ["S(k=4)", "S.inherited(a, *, b=0.5)", "S.k"]


def test_the_api_reference_shows_every_export():
    pages = (Path(__file__).parents[1] / "docs" / "api").glob("*.md")
    text = "".join(page.read_text(encoding="utf-8") for page in pages)
    shown = {f"bpi{path}" for path in re.findall(r"(?m)^\.\. auto\w+:: bpi_torch([\w.]+)", text)}
    assert [name for name in EXPORTS if not {name, name.rpartition(".")[0]} & shown] == []


def test_the_three_tables_of_names_agree():
    imported = re.findall(r"(?m)^    from \.([\w.]+) import (.*)$", inspect.getsource(bpi))
    homes = bpi._HOMES | {f"{name} as {name}": home for name, (home, _) in bpi._EXTENSIONS.items()}
    assert {name: home for home, names in imported for name in names.split(", ")} == homes
    eager = {name for name, found in vars(bpi._errors).items() if found in map(EXPORTS.get, EXPORTS)}
    assert set(bpi.__all__) == set(bpi._HOMES) | eager


def test_every_export_has_a_docstring():
    # A dataclass without one is given its signature instead.
    bare = [name for name, found in EXPORTS.items() if re.match(r"\w+\(|$", found.__doc__ or "")]
    assert bare == []


def test_every_measure_takes_a_method_and_keywords_alone():
    for name in bpi.__all__:
        found = getattr(bpi, name)
        parameters = inspect.signature(found).parameters if inspect.isfunction(found) else {}
        if "options" in parameters and found is not bpi.sweep:
            assert parameters["method"].default is None, name
            optional = [each for each in parameters.values() if each.default is not each.empty]
            assert {each.kind for each in optional} == {inspect.Parameter.KEYWORD_ONLY}, name


MEASURES = {
    "entropy": lambda x: [x],
    "renyi_entropy": lambda x: [x, 2],
    "tsallis_entropy": lambda x: [x, 2],
    "functional": lambda x: [x, lambda f, _: f],
    "sweep": lambda x: [x, [None, bpi.BPI(shuffle=False)]],
    "mutual_information": lambda x: [x[:, 0], x[:, 1:]],
    "mutual_information_matrix": lambda x: [x],
    "total_correlation": lambda x: [x],
    "transfer_entropy": lambda x: [x[:, 0], x[:, 1]],
    "independence_test": lambda x: [x[:, 0], x[:, 1]],
    "kl_divergence": lambda x: [x[:150], x[150:]],
    "renyi_divergence": lambda x: [x[:150], x[150:], 0.5],
    "cross_entropy": lambda x: [x[:150], x[150:]],
    "intrinsic_dimension": lambda x: [x],
    "local_dimension": lambda x: [x],
    "dimension_monitor": lambda x: [x],
    "compare_models": lambda x: [x, *MODELS],
    "rank_models": lambda x: [x, MODELS],
    "chow_liu_tree": lambda x: [x],
}


@pytest.mark.parametrize("name", MEASURES)
def test_no_measure_ignores_an_option(name):
    def measure(x=X, **options):
        result = getattr(bpi, name)(*MEASURES[name](x), **options)
        return getattr(result, "estimate", result)

    for option in bpi.Options.__annotations__:
        with pytest.raises(bpi.InputError, match=option):
            measure(**{option: "nonsense"})
    plain = measure(window=0, backend="dense")
    assert plain.backend == "dense"
    holed = X.copy()
    holed[7] = np.nan
    assert measure(holed, window=0, nan_policy="omit").sample_size < plain.sample_size
    assert not torch.equal(measure(window=4).stderr, plain.stderr)
    first, second = (measure(window=0, resolution=0.5, seed=seed).value for seed in (0, 1))
    assert not torch.equal(first, second)
    if plain.unit:
        torch.testing.assert_close(measure(window=0, unit="bits").value * np.log(2), plain.value)
    else:
        with pytest.raises(bpi.InputError, match="does not apply"):
            measure(unit="bits")


@pytest.mark.parametrize(
    "make",
    [
        lambda: bpi.entropy(X),
        lambda: bpi.sweep(X, [None, bpi.BPI()]),
        lambda: bpi.compare_models(X, *MODELS),
        lambda: bpi.rank_models(X, MODELS),
        lambda: bpi.rank_models(X, MODELS).gap,
        lambda: bpi.chow_liu_tree(X),
        lambda: bpi.dimension_monitor(X),
    ],
)
def test_every_result_has_the_same_dictionary(make):
    result = pickle.loads(pickle.dumps(make()))
    record = result.to_dict(level=0.9)
    assert json.loads(json.dumps(record, allow_nan=False)) == record
    assert record["value"] == result.value.tolist()
    assert np.moveaxis(record["interval"], -1, 0).tolist() == [end.tolist() for end in result.interval(0.9)]
    assert record["sample_size"] == len(X)
    assert result.pvalue().shape == result.value.shape
    assert set(record) - {"format_version", "level"} <= set(dir(result))


def test_the_dictionary_of_an_independence_test_extends_its_estimates():
    test = bpi.independence_test(X[:, 0], X[:, 0] + X[:, 1], permutations=9)
    assert test.to_dict(level=0.9) == {**test.estimate.to_dict(level=0.9), "pvalue": 0.1, "permutations": 9}


def test_none_is_the_default_method_in_a_sweep():
    assert bpi.sweep(X, [bpi.BPI(), None]).value[1] == bpi.entropy(X).value


def test_negative_numbers_name_the_same_column_everywhere():
    labelled = np.c_[X, X[:, 0] > 0]
    first, second = (bpi.total_correlation(labelled, discrete=at) for at in (3, -1))
    assert first.value == second.value
    assert bpi.rank_models(X, [[(0, 1), -1]]).models == (((0, 1), (2,)),)
    studies = [bpi.cluster.Study({"x": X}, bpi.cluster.Entropy(columns=at)) for at in (2, -1)]
    first, second = (bpi.cluster.run(study)["value"].item() for study in studies)
    assert first == second


def test_found_constants_keep_their_range_and_show_no_more():
    found = bpi.theory.from_data(X, functional=bpi.Renyi(3))
    assert repr(found).startswith("Constants(dim=3, c1=")
    flat = dataclasses.replace(found, c1=0.0, c3=0.0, edge=0.0, stderr={}, _covariance=0.0)
    given = bpi.theory.Constants(
        dim=3, c1=0.0, c2=found.c2, c3=0.0, c4=found.c4, c5=found.c5, noise=found.noise
    )
    assert flat.optimal_k(m=150, n=150) == 150 // 4  # the fit reached no further
    assert given.optimal_k(m=150, n=150) == 150


@pytest.mark.parametrize(
    "measure",
    [
        lambda a, b: bpi.entropy(np.concatenate([a, b], -1)),
        lambda a, b: bpi.mutual_information(a, b),
        lambda a, b: bpi.mutual_information(a, a + b, unit="bits"),
        lambda a, b: bpi.mutual_information(a, a + b > 0),
        lambda a, b: bpi.kl_divergence(a + 0.5, b),
        lambda a, b: bpi.intrinsic_dimension(np.concatenate([a, b], -1)),
    ],
    ids=["entropy", "independent", "dependent", "labels", "divergence", "dimension"],
)
def test_the_default_methods_give_a_curve_and_its_error(measure):
    found = measure(*np.random.default_rng(1).standard_normal((2, 100, 500, 1))).diagnostics
    assert found["curve"].shape == found["curve_stderr"].shape == (100, len(found["k"]))
    # The spread of 100 runs is known to 7%; the rest of the margin is for the fitted models of the noise.
    ratio = found["curve_stderr"].square().mean(0).sqrt() / found["curve"].std(0)
    assert torch.all((ratio > 0.7) & (ratio < 1.45))
