"""Counts of what the defaults ask of a stand-in device, printed as JSON. Run as a script."""

import json
import sys
from unittest import mock

import numpy as np

import bpi_torch as bpi
from benchmarks.device_work import counted, normal
from bpi_torch import _devices, _memory
from bpi_torch._samples.ranks import ranks
from tests.device.transfers import QUICK, row_transfers


def information(x):
    return bpi.mutual_information(x[..., :1], x[..., 1:])


def wide_information(x):
    return bpi.mutual_information(x[..., :2], x[..., 2:])


def untidy(x):
    return bpi.entropy(
        x[:, :3].round(decimals=2).where(x[:, 1:] < 3, np.nan), weights=x[:, 3].sigmoid(), nan_policy="omit"
    )


def against_a_label(x):
    return bpi.mutual_information(x[:, 0], x[:, 1] > 0)


def of_the_checks(counts):
    return sum(count for caller, count in counts.items() if caller.startswith(("_samples", "_encoding")))


def figures(measure, x):
    found = []
    work = counted(lambda data: found.append(measure(data)), x)
    return {
        "launches": work.launches.total(),
        "waits": work.waits.total(),
        "waits of the checks": of_the_checks(work.waits),
        "launches of the checks": of_the_checks(work.launches),
        "downloaded": work.downloaded.total(),
        "largest download": max(work.largest_download.values(), default=0),
        "host array": work.largest_host_array,
        "matrices": work.most_matrices,
    }, found[0]


def against_the_cpu(measure, x):
    counts, found = figures(measure, x)
    expected = measure(x)
    return counts | {"gap": float(((found.value.held - expected.value) / expected.stderr).abs().max())}


def with_limits(measure, x):
    """A batch that is too large for the host's algebra, and for one call of the device's."""
    with mock.patch.multiple(_devices, MOST_MATRICES=24, _FEW_PROBLEMS=4):
        return against_the_cpu(measure, x)


def in_chunks(measure, x):
    with mock.patch.object(_memory, "_DEVICE_CHUNK_VALUES", 2**16):
        return figures(measure, x)[0]


def main():
    counted(bpi.entropy, normal(300, 3))  # imports are not host arrays
    counted(information, normal(300, 2))
    tied = normal(2, 500, 3).round()
    found = {
        "entropy": [against_the_cpu(bpi.entropy, normal(rows, 3)) for rows in (10_000, 140_000)],
        "information": [against_the_cpu(information, normal(rows, 2)) for rows in (10_000, 400_000)],
        "untidy": against_the_cpu(untidy, normal(5_000, 4)),
        "label": against_the_cpu(against_a_label, normal(10_000, 2)),
        "information in chunks": in_chunks(information, normal(50_000, 2)),
        "batches": [
            with_limits(bpi.entropy, normal(30, 100, 3)),
            with_limits(wide_information, normal(30, 200, 4)),
        ],
        "ranks": [
            figures(lambda x, seed=seed: ranks(x, seed), tied)[1].held.equal(ranks(tied, seed))
            for seed in (None, 0)
        ],
        "transfers": {" ".join(case): row_transfers(*case, learner="none")[0] for case in QUICK},
        "planted": {
            "item": figures(lambda x: x.sum().item(), tied)[0],
            "mask": figures(lambda x: x[x > 0], tied)[0],
            "upload": figures(lambda x: x.new_tensor([1.0, 2.0]), tied)[0],
            "view": figures(lambda x: x.mT[:1], tied)[0],
            "download": figures(lambda x: x.numpy(force=True), tied)[0],
            "numpy": figures(lambda x: np.arange(10**6).sum(), tied)[0],
        },
    }
    json.dump(found, sys.stdout)


if __name__ == "__main__":
    main()
