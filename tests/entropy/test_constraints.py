"""The entropy of rows on atoms, planes and surfaces, against closed forms."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.testing import assert_close

import bpi_torch as bpi
from benchmarks import training_laws as laws
from bpi_torch._encoding.constraints import constraint_of, thickened, thickened_input
from bpi_torch._encoding.rounded_surfaces import warn_of_rounded_surface
from bpi_torch._options import Run
from bpi_torch._samples.intake import of_numbers
from bpi_torch._samples.sample import prepare


def entropy(x, **options):
    thick = thickened(torch.as_tensor(x), 0)
    return thick.restored(bpi.entropy(thick.points, **options))


def draw(law, rows=1500, d=4, seed=0):
    x, truth = law(np.random.default_rng(seed), rows, d)
    return torch.from_numpy(x), truth


@pytest.mark.parametrize(
    ("law", "constraint", "words"),
    [
        (laws.rectified, "rectified", ["columns 1, 5, in which all rows agree", "mixed law"]),
        (laws.unit_vectors, "sphere", ["on the sphere"]),
        (laws.rectified_unit_vectors, "sphere", ["mixed law", "on the sphere"]),
        (laws.shares, "simplex", ["on the simplex"]),
        (laws.layer_norm, "ellipsoid", ["plane of 3 dimensions", "on the ellipsoid"]),
        (laws.wide_linear, None, ["8 columns to a plane of 4"]),
    ],
)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
def test_the_entropy_is_that_of_the_law_which_the_rows_have(law, constraint, words, dtype):
    x, truth = draw(law)
    found = entropy(x.to(dtype))
    assert abs(found.value - truth) < 3 * found.error < 0.4
    assert_close(found.terms.mean(), found.value)
    assert constraint_of(x.to(dtype)) == constraint
    assert [word in note for word, note in zip(words, found.notes, strict=False)] == [True] * len(words)


def test_atoms_at_both_ends_and_shares_with_zeros():
    rng = np.random.default_rng(0)
    clipped = rng.uniform(-3, 9, (1500, 2)).clip(0, 6)
    found = entropy(clipped, unit="bits")
    assert abs(found.value - 2 * (1.5 + math.log2(6) / 2)) < 3 * found.error < 0.4
    # Uniform on the three edges of a triangle, each of length sqrt(2).
    edges = rng.permuted(np.c_[rng.dirichlet([1, 1], 1500), np.zeros(1500)], axis=1)
    found = entropy(edges)
    assert abs(found.value - math.log(3 * math.sqrt(2))) < 3 * found.error < 0.4


def test_the_standard_error_follows_the_number_of_live_units():
    # At this scale each of 2 units adds log(1e-6) to a row's surprise, in half of the rows.
    x = 1e-6 * np.random.default_rng(0).uniform(-1, 1, (1000, 2)).clip(0)
    assert float(entropy(x).stderr) == pytest.approx(-math.log(1e-6) * math.sqrt(0.5 / 1000), rel=0.1)


def test_the_entropy_does_not_jump_when_a_unit_dies():
    x = torch.from_numpy(np.random.default_rng(0).normal(size=(1000, 3)))
    third = x[:, 2].sort().values
    values = [entropy((x - torch.eye(3)[2] * bias).relu()).value for bias in third[[-4, -2, -1]]]
    assert np.ptp(values) < 0.1


def test_copies_stay_copies_but_rows_of_zeros_are_no_copies():
    x = torch.from_numpy(np.random.default_rng(0).normal(size=(300, 2))).relu()
    thick = thickened(torch.cat([x, x]), 0)
    assert torch.equal(thick.repeated, torch.cat([torch.zeros(300).bool(), x.any(1)]))
    assert len(thick.points.unique(dim=0)) == len(thick.distinct().points) == 600 - x.any(1).sum()


def ordinary():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 3))
    ring = x[:, :2] / np.linalg.norm(x[:, :2], axis=1, keepdims=True)
    return {
        "normal": x,
        "far from the origin": x + 1e9,
        "a narrow column far from it": x * [1e-4, 1, 1] + [1e5, 0, 0],
        "very different units": x * [1e-12, 1, 1e15],
        "a ring with noise": ring + 0.01 * x[::-1, :2],
        "a cylinder": np.c_[ring, x[:, 2]],
        "nearly collinear": np.c_[x[:, :2], x[:, 0] + 1e-4 * x[:, 2]],
        "rounded": stats.expon.rvs(size=(400, 3), random_state=rng).round(1),
        "counts": rng.poisson(0.1, (400, 3)).astype(float),
        "signs": np.sign(x),
        "one-hot": np.eye(3)[x.argmax(1)],
    }


@pytest.mark.parametrize("name", list(ordinary()))
def test_other_rows_are_left_as_they_are(name):
    x = torch.from_numpy(ordinary()[name])
    thick = thickened(x, 0)
    assert constraint_of(x) is None
    if name != "one-hot":  # which lies in a plane
        assert torch.equal(thick.points, x)
        assert thick.notes == ()


def rounded_surfaces():
    rng = np.random.default_rng(0)
    shares, x = rng.dirichlet([1, 1, 1], 600), rng.normal(size=(600, 3))
    outlying = np.r_[x, [[1e5] * 3]]
    return {
        "shares": (shares.round(3), "0, 1, 2"),
        "percentages": ((100 * shares).round(), "0, 1, 2"),
        "a circle": (np.c_[np.cos(9 * x[:, 0]), x[:, 1], np.sin(9 * x[:, 0])].round(2), "0, 2"),
        "a total": (np.c_[x, x[:, 1] + x[:, 2]].round(2), "1, 2, 3"),
        "a total with noise": (np.c_[x[:, :2], x[:, 0] + x[:, 1] + 0.02 * x[:, 2]].round(2), None),
        "two shares of three": (shares[:, :2].round(2), None),
        "a far row": (outlying.round(1), None),
        "counts": (rng.poisson([0.5, 2, 30, 50], (600, 4)), None),
    }


@pytest.mark.parametrize("name", list(rounded_surfaces()))
def test_a_surface_that_only_rounding_has_thickened_is_named(name):
    x, columns = rounded_surfaces()[name]
    run = Run.from_options({})
    warn_of_rounded_surface(prepare(x, run.cleaning), run)
    assert [str(each).split(" of x")[0] for each in run.warnings] == [f"The columns {columns}"] * bool(
        columns
    )
    if name == "shares":
        with pytest.warns(bpi.ReliabilityWarning, match="to within their rounding"):
            bpi.entropy(x, learner="none")


def test_one_constant_or_censored_column_is_not_taken_for_a_layer():
    x = torch.from_numpy(ordinary()["normal"])
    for slip in (x[:, 0] * 0, x[:, 0].relu()):
        assert constraint_of(torch.column_stack([x[:, 1:].abs(), slip])) is None


def test_an_argument_keeps_its_names_and_its_gradient():
    x, run = draw(laws.rectified, 300)[0], Run.from_options({})
    thick = thickened_input(
        of_numbers(pd.DataFrame(x.numpy(), columns=list("abcdef")), "x"), run, allowed=True
    )
    assert "columns 'b', 'f'" in thick.notes[0]
    assert f"{int((x == 0).sum()):,} values" in str(run.warnings[0])
    assert thick.restored(bpi.entropy(thick.points)).columns == tuple("abcdef")
    # Stretching every live value raises the entropy by their number in a row.
    (gradient,) = torch.autograd.grad(entropy(x.requires_grad_()).value, x)
    assert (gradient * x).sum().item() == pytest.approx((x > 0).sum().item() / 300, abs=0.5)


@pytest.mark.parametrize(
    ("shape", "options", "allowed"),
    [((300, 4), {}, False), ((2, 150, 4), {}, True), ((300, 4), {"weights": np.arange(300)}, True)],
)
def test_a_surface_that_cannot_be_allowed_for_is_named(shape, options, allowed):
    run = Run.from_options(options)
    assert (
        thickened_input(of_numbers(draw(laws.unit_vectors, 300)[0].view(shape), "x"), run, allowed=allowed)
        is None
    )
    assert "one sphere" in str(run.warnings[0])


@settings(max_examples=60, deadline=None)
@given(
    st.integers(2, 60), st.integers(1, 5), st.floats(-2, 3), st.booleans(), st.booleans(), st.integers(0, 9)
)
def test_the_result_is_finite_for_any_layer(rows, d, bias, unit, half, seed):
    x = (torch.randn(rows, d, generator=torch.Generator().manual_seed(seed)) - bias).relu()
    x = torch.nn.functional.normalize(x) if unit else x
    thick = thickened(x.half() if half else x, seed)
    assert thick.points.isfinite().all()
    assert thick.added.isfinite().all()
