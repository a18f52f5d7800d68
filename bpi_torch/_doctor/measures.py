"""The measures and their learners on a GPU against the CPU, through public functions alone."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._analyses.drift import two_sample_test
from .._analyses.importance import feature_importance
from .._analyses.network import transfer_network
from .._analyses.selection import select_features
from .._measures.dimension import intrinsic_dimension
from .._measures.divergence import kl_divergence
from .._measures.entropy import entropy, renyi_entropy
from .._measures.information import mutual_information, total_correlation, transfer_entropy
from .._measures.pairwise import mutual_information_matrix
from .._methods.entropy.bipartite import BPI
from .._methods.information.ksg import KSG
from .._search.verification import normal
from .steps import Figures, Step, need

Call = Callable[..., Any]
"""From independent normal columns ``(n, 6)`` and options to a result with an interval."""

# Shares of the half-width of the CPU's interval by which a value, or an end of its interval, may differ.
# Training magnifies rounding, which then acts like another seed.
_ROUNDING, _TRAINING = 0.1, 1.0


def _linked(x: Tensor) -> Tensor:
    return x[:, 0] + x[:, 1]


def _product(x: Tensor) -> Tensor:
    return x[:, 0] * x[:, 1] + 0.2 * x[:, 5]


def _clusters(x: Tensor) -> Tensor:
    return x + 20 * (x[:, :1] > 0) * x[:, 1:2].sign()


def _rounded(x: Tensor) -> Tensor:
    return (20 * x).round().masked_fill(x > 2.5, torch.nan)


def _driven(x: Tensor) -> Tensor:
    """Two series, of which the second follows the first."""
    return torch.stack([x[:, 0], x[:, 0].roll(1) + x[:, 1]], 1)


def _trials(x: Tensor) -> Tensor:
    return torch.arange(len(x), device=x.device) % 40


MEASURES: dict[str, Call] = {
    "entropy, BPI": lambda x, **o: entropy(x[:, :3], method=BPI(), **o),
    "entropy": lambda x, **o: entropy(x[:, :3], **o),
    "entropy, float64, one column": lambda x, **o: entropy(x[:, 0].double(), **o),
    "Renyi entropy of a batch": lambda x, **o: renyi_entropy(x.view(3, -1, 2), 0.5, **o),
    "rounding and gaps": lambda x, **o: entropy(_rounded(x[:, :2]), nan_policy="omit", **o),
    "weights": lambda x, **o: entropy(x[:, :2], weights=x[:, 2].sigmoid(), **o),
    "groups and a period": lambda x, **o: entropy(x[:, :2], groups=_trials(x), period=[4, None], **o),
    "information, KSG": lambda x, **o: mutual_information(x[:, 0], _linked(x), method=KSG(), **o),
    "information": lambda x, **o: mutual_information(x[:, 0], _linked(x), **o),
    "information, given": lambda x, **o: mutual_information(x[:, 0], _linked(x), given=x[:, 2], **o),
    "information with a label": lambda x, **o: mutual_information(x[:, 0], _linked(x) > 0, **o),
    "matrix of information": lambda x, **o: mutual_information_matrix(x[:, :3].cumsum(1), **o),
    "total correlation": lambda x, **o: total_correlation(x[:, :3].cumsum(1), **o),
    "transfer entropy": lambda x, **o: transfer_entropy(*_driven(x).T, window=2, **o),
    "divergence": lambda x, **o: kl_divergence(x[:, :2], x[:, 2:4] + 1, **o),
    "dimension": lambda x, **o: intrinsic_dimension(x[:, :3], **o),
    "selection": lambda x, **o: select_features(x[:, 1:3], _linked(x), **o).estimate,
    "importance": lambda x, **o: feature_importance(x[:, 1:3], _linked(x) > 0, **o).estimate,
    "drift": lambda x, **o: two_sample_test(_rounded(x[:, :2]), _rounded(x[:, 2:4] + 1), **o).divergence,
    "network": lambda x, **o: transfer_network(_driven(x), max_lag=1, **o).estimate,
}
LEARNERS: dict[str, Call] = {
    "additive": lambda x: mutual_information(x[:, :5], _product(x), learner="additive"),
    "network and linear model": lambda x: mutual_information(x[:, :5], _product(x), learner="network"),
    "classifier": lambda x: mutual_information(x[:, :5], _product(x) > 0, learner="network"),
    "density": lambda x: entropy(_clusters(x)),
    "divergence": lambda x: kl_divergence(*_bent(x)),
    "projections": lambda x: mutual_information(*_widened(x)),
}


def _bent(x: Tensor) -> tuple[Tensor, Tensor]:
    """Two samples that differ only in how three of their columns hang together."""
    product = x[:, :1] * x[:, 1:2]
    first, second = (torch.cat([x[:, :5], x[:, 5:] + sign * product], 1) for sign in (1, -1))
    return first[::2], second[1::2]


def _widened(x: Tensor) -> list[Tensor]:
    """One column, blurred by noise, in two sets of a hundred."""
    return list(x[:, :1] + normal(2, len(x), 100).to(x.device))


def measure_steps(device: torch.device, quick: bool) -> Iterator[Step]:
    x = normal(240 if quick else 30_000, 6)
    for name, call in MEASURES.items():
        yield Step("measures", name, str(device), partial(_compare, partial(call, learner="none"), x, device))


def learner_steps(device: torch.device, quick: bool) -> Iterator[Step]:
    x = normal(100 if quick else 2_000, 6)
    for name, call in LEARNERS.items():
        yield Step("learners", name, str(device), partial(_compare, call, x, device, _TRAINING, not quick))
    yield Step("learners", "a data frame of mixed columns", str(device), partial(_compare_frame, x, device))


@contextmanager
def reduced_precision() -> Iterator[None]:
    """TF32, as training scripts often leave it."""
    before = torch.backends.cuda.matmul.allow_tf32
    torch.backends.cuda.matmul.allow_tf32 = True
    try:
        yield
    finally:
        torch.backends.cuda.matmul.allow_tf32 = before


def _compare(
    call: Call, x: Tensor, device: torch.device, share: float = _ROUNDING, tf32: bool = False
) -> Figures:
    expected, figures = call(x), {}
    for label in ("", " under TF32") if tf32 else ("",):
        with reduced_precision() if label else nullcontext():
            found = call(x.to(device))
        if found.value.device != device:
            raise RuntimeError(f"the result is on {found.value.device}")
        figures[f"difference{label}"] = _difference(found, expected, share, label)
    return {**figures, "back ends": found.backend}


def _compare_frame(x: Tensor, device: torch.device) -> Figures:
    need("pandas")
    import pandas

    frame = pandas.DataFrame({"number": x[:, 0].numpy(), "rounded": x[:, 2].numpy().round(1)})
    frame["label"] = ["high" if each else "low" for each in (x[:, 1] > 0).tolist()]
    expected, found = (mutual_information(frame, _product(x).numpy(), device=on) for on in ("cpu", device))
    return {"difference": _difference(found, expected, _TRAINING), "back ends": found.backend}


def _difference(found: Any, expected: Any, share: float, circumstance: str = "") -> float:
    """The largest of a value or an end of its interval, in half-widths of the CPU's interval."""
    ours, theirs = (
        torch.stack([part.cpu().double() for part in (each.value, *each.interval())]).view(3, -1)
        for each in (found, expected)
    )
    same = (ours == theirs) | (ours.isnan() & theirs.isnan())  # such as the diagonal of a matrix
    width = (theirs[1:] - theirs[0]).abs().nan_to_num(0, 0).amax(0)  # one end may be infinite
    largest = float(((ours - theirs).abs() / width).masked_fill(same, 0).max())
    if not largest <= share:
        raise ArithmeticError(
            f"{largest:.3g} half-widths of the interval from the CPU{circumstance}, "
            f"where {share:g} is allowed. The figures: {ours.T[:3].tolist()}, against {theirs.T[:3].tolist()}"
        )
    return largest
