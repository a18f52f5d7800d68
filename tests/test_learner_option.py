"""The option ``learner``, in Python, the command and studies."""

import json

import numpy as np
import pytest

import bpi_torch as bpi
from bpi_torch._cli import main
from bpi_torch._cli.sweep_spec import read_study
from bpi_torch._options import Run
from bpi_torch.cluster._study import settings_of

X = np.random.default_rng(0).normal(size=(1000, 6))


class Regressor:
    def __init__(self, depth=1):
        self.depth = depth

    def fit(self, x, y): ...

    def predict(self, x): ...

    def get_params(self):
        return {"depth": self.depth}


def test_names_and_estimators_reach_the_run():
    assert Run.from_options({}).learner == "auto"
    assert Run.from_options({"learner": None}).learner == "none"
    for learner in ("none", "additive", "network", Regressor()):
        assert Run.from_options({"learner": learner}).learner is learner


@pytest.mark.parametrize("learner", ["forest", True, Regressor, object(), X])
def test_anything_else_is_refused_with_the_choices(learner):
    with pytest.raises(bpi.InputError, match=r"'auto', 'none', 'additive', 'network'.*predict_proba"):
        bpi.entropy(X, learner=learner)


@pytest.mark.parametrize(
    ("measure", "data"),
    [(bpi.entropy, [X]), (bpi.mutual_information, np.hsplit(X, 2)), (bpi.kl_divergence, np.vsplit(X, 2))],
)
def test_none_leaves_the_neighbours_alone(measure, data):
    learned, plain = measure(*data), measure(*data, learner="none")
    assert "learned_weight" not in plain.diagnostics
    assert float(plain) == pytest.approx(float(learned.diagnostics["neighbours"]), abs=1e-6)


def test_the_flag(tmp_path, capsys):
    skewed = np.exp(X)
    np.save(tmp_path / "x.npy", skewed)
    assert main(["entropy", str(tmp_path / "x.npy"), "--learner", "none", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["value"] == float(bpi.entropy(skewed, learner="none"))


def test_a_study_records_the_learner_only_if_it_is_given(tmp_path):
    def recorded(**options):
        return settings_of(bpi.cluster.Study({"x": X}, bpi.cluster.Entropy(**options)))["measures"][0]

    assert recorded()["options"] == {}
    assert recorded(learner=Regressor(1)) == recorded(learner=Regressor(1)) != recorded(learner=Regressor(2))
    np.save(tmp_path / "x.npy", X)
    spec = tmp_path / "study.toml"
    spec.write_text('[data.x]\nfile = "x.npy"\n[[measure]]\nname = "entropy"\nlearner = "none"\n')
    assert settings_of(read_study(spec))["measures"][0]["options"] == {"learner": "none"}
