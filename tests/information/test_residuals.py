"""What the regressions of the conditional test do to pure noise, and how the test allows for it."""

import pytest
import torch

from bpi_torch._methods.independence.features import Coordinates
from bpi_torch._methods.independence.ridge import Ridge
from bpi_torch._methods.independence.smooth_test import _side
from bpi_torch._methods.independence.strata import Strata

ROWS, COLUMNS = 300, 80


def normal(seed, *shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


BASIS = normal(0, ROWS, COLUMNS) * torch.linspace(0.3, 2, ROWS)[:, None]
RIDGE = Ridge(BASIS, Strata(torch.arange(ROWS) % 10))


def targets(seed, count):
    return BASIS @ normal(seed, COLUMNS, count) + normal(seed + 1, ROWS, count)


def test_studentised_residuals_have_one_variance_whatever_the_leverage():
    fit = RIDGE.fit(targets(1, 200))
    assert fit.residuals[-50:].var() < 0.6 * fit.residuals[:50].var()
    for rows in RIDGE.studentised(fit).split(50):
        assert float(rows.var()) == pytest.approx(1, abs=0.06)


def test_the_overlap_counts_the_regression_that_made_the_noise():
    sides = [_side(Coordinates(each, each[:, :0]), RIDGE, 0) for each in targets(3, 60).split(1, 1)]
    linear = torch.stack([side.fit.residuals[:, 0] for side in sides])
    pairs = torch.triu_indices(60, 60, 1).unbind()
    inflation = RIDGE.strata.freedom * linear.corrcoef()[pairs].square().mean()
    assert inflation > 1.2
    assert float(RIDGE.overlap(sides[0].left, sides[1].left)[0, 0]) == pytest.approx(
        float(inflation), rel=0.1
    )
