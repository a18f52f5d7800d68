"""Which functions bring rows to the host, for each measure and kind of data. Run as a script.

The checks look at a sample of bounded size on the host. Here those bounds are lowered far below the rows, so
any download of half as many values as there are rows is one that grows with them.
"""

import json
import sys
from contextlib import ExitStack
from unittest import mock

import torch

import bpi_torch as bpi
from benchmarks.device_work import counted, normal

ROWS = 10_000
BOUNDS = {
    "_samples.survey._MOST_ROWS": 512,
    "_samples.order._STRETCH": 256,
    "_samples.gaps._TESTED_ROWS": 256,
    "_samples.shared._FITTED_ROWS": 256,
    "_samples.checks._SPARE_ROWS": 128,
    "_encoding.constraints.SCREENED_ROWS": 128,
}
X, OTHER = normal(2, ROWS, 3, dtype=torch.float64)
GAPS = X.where(OTHER < 1.5, torch.nan)

DATA = {
    "clean": (X, {}),
    "rounded": (X.round(decimals=1), {}),
    "half precision": (X.half(), {}),
    "uneven grid": (X.add(4).exp().round().add(1).log(), {}),
    "levels": (torch.cat([X[:, :2], X[:, 2:].sign()], 1), {}),
    "atoms": (X.clamp(min=-1), {"ties": "spread"}),
    "repeated rows": (X[torch.arange(ROWS) % (ROWS - 900)], {"ties": "drop"}),
    "near-copies": (X[torch.arange(ROWS) % (ROWS // 2)] + 1e-6 * OTHER, {}),
    "chain": (X[(OTHER[:, 0] > 0).cumsum(0)], {"window": 4}),
    "omitted gaps": (GAPS, {"nan_policy": "omit"}),
    "counted gaps": (GAPS, {"nan_policy": "category"}),
    "angles": (X, {"period": 3}),
    "weights": (X, {"weights": OTHER[:, 0].sigmoid()}),
    "groups": (X, {"groups": torch.arange(ROWS) // 4}),
}


def halves(x, options):
    rows = {name: options[name][: ROWS // 2] for name in ("weights", "groups") if name in options}
    return bpi.kl_divergence(x[: ROWS // 2], x[ROWS // 2 :], **options | rows)


MEASURES = {
    "entropy": lambda x, options: bpi.entropy(x, **options),
    "information": lambda x, options: bpi.mutual_information(x[:, 0], x[:, 2], **options),
    "label": lambda x, options: bpi.mutual_information(x[:, 0], x[:, 1] > 0, **options),
    "matrix": lambda x, options: bpi.mutual_information_matrix(x, **options),
    "transfer": lambda x, options: bpi.transfer_entropy(x[:, 0], x[:, 2], **options),
    "divergence": halves,
    "dimension": lambda x, options: bpi.intrinsic_dimension(x, **options),
}
REFUSED = {("entropy", "counted gaps"), ("dimension", "counted gaps")}
QUICK = [
    ("entropy", "half precision"),
    ("entropy", "near-copies"),
    ("information", "uneven grid"),
    ("information", "counted gaps"),
    ("information", "chain"),
    ("information", "weights"),
    ("label", "groups"),
    ("matrix", "omitted gaps"),
    ("transfer", "levels"),
    ("divergence", "rounded"),
    ("dimension", "repeated rows"),
]


def row_transfers(measure, data, **more):
    """The functions that download rows, and the whole work."""
    x, options = DATA[data]
    tensors = {name: each for name, each in options.items() if isinstance(each, torch.Tensor)}
    with ExitStack() as stack:
        for name, rows in BOUNDS.items():
            stack.enter_context(mock.patch(f"bpi_torch.{name}", rows))
        work = counted(
            lambda x, *rest: MEASURES[measure](x, options | more | dict(zip(tensors, rest, strict=True))),
            x,
            *tensors.values(),
        )
    return sorted(caller for caller, values in work.largest_download.items() if values >= 0.4 * ROWS), work


def cases(words):
    """Those whose name holds all ``words``."""
    every = [(measure, data) for measure in MEASURES for data in DATA if (measure, data) not in REFUSED]
    return [case for case in every if all(word in " ".join(case) for word in words)]


def main(words):
    """The word ``learners`` turns those on, and ``quick`` takes a few cases of each measure."""
    learner = "auto" if "learners" in words else "none"
    for measure, data in QUICK if "quick" in words else cases(set(words) - {"learners"}):
        callers, work = row_transfers(measure, data, learner=learner)
        counts = {"launches": work.launches.total(), "waits": work.waits.total(), "rows to the host": callers}
        sys.stdout.write(json.dumps({"case": f"{measure}, {data}", **counts}) + "\n")


if __name__ == "__main__":
    main(sys.argv[1:])
