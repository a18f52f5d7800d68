"""Every measure, with its arguments in every mix of containers and devices. Run as a script."""

import itertools
import sys
import warnings

import pandas as pd
import torch

import bpi_torch as bpi
from tests.search.calls import figures
from tests.search.pretend_device import DEVICE, Literals, Placement

ROWS = 96
NOISE = torch.randn(3, ROWS, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
X, Y, Z = NOISE[0], NOISE[0] + NOISE[1], NOISE[2]
WEIGHTS, GROUPS, LABELS = Z[:, :1].sigmoid(), torch.arange(ROWS)[:, None] % 24, (Y > 0).long()
QUICK = {"method": bpi.LeaveOneOut()}
KSG = {"method": bpi.KSG()}
MODELS = [[0], [1]], [[0, 1]]


def named(columns):
    return dict(zip("ab", columns, strict=False))


CONTAINERS = {
    "device": lambda x: x.to(DEVICE),
    "dict on the device": lambda x: named(x.to(DEVICE).unbind(1)),
    "rows on the device": lambda x: list(x.to(DEVICE).unbind(0)),
    "dict on both": lambda x: named([*x[:, :-1].T.numpy(), x[:, -1].to(DEVICE)]),
    "tensor": lambda x: x,
    "array": lambda x: x.numpy(),
    "frame": lambda x: pd.DataFrame(named(x.T.numpy())),
}

CALLS = {
    "entropy": (lambda x, w, g: bpi.entropy(x, weights=w, groups=g, **QUICK), X, WEIGHTS, GROUPS),
    "information": (lambda x, y, z: bpi.mutual_information(x, y, given=z, **KSG), X, Y, Z),
    "default": (bpi.mutual_information, X[:, :1], Y[:, :1]),
    "labels": (
        lambda x, y, g: bpi.mutual_information(x, y, discrete="x", groups=g, **KSG),
        LABELS,
        X,
        GROUPS,
    ),
    "flags": (lambda x, y: bpi.mutual_information(x, y, **KSG), X, LABELS.bool()),
    "transfer": (lambda x, y, z: bpi.transfer_entropy(x, y, given=z, **KSG), X, Y, Z),
    "transfer of labels": (
        lambda x, y, z: bpi.transfer_entropy(x, y, given=z, **KSG),
        X,
        Y > 0,
        Z[:, :1] > 0,
    ),
    "total": (lambda x, w: bpi.total_correlation(x, weights=w, discrete=[0], **KSG), Y.round(), WEIGHTS),
    "matrix": (
        lambda x: bpi.mutual_information_matrix(x, nan_policy="omit", **KSG),
        X.where(Z < 2, torch.nan),
    ),
    "scores": (lambda x, y: bpi.mutual_information_scores(x, y, **KSG), X, LABELS[:, :1]),
    "test": (lambda x, y, z: bpi.independence_test(x, y, given=z, permutations=19, **KSG), X, Y, Z),
    "divergence": (lambda p, q, w: bpi.kl_divergence(p, q, weights=w, **QUICK), X, Y, WEIGHTS),
    "divergence of flags": (
        lambda p, q, g: bpi.renyi_divergence(p, q, 0.5, groups=g),
        X > 0,
        Y > 0.5,
        GROUPS,
    ),
    "divergence with atoms": (bpi.kl_divergence, X[:, :1].relu(), Y[:, :1].relu()),
    "divergence of shares": (lambda p, q: bpi.kl_divergence(p, q, **QUICK), X.softmax(1), Y.softmax(1)),
    "rounded divergence": (lambda p, q: bpi.cross_entropy(p, q, **QUICK), (8 * X).round(), (8 * Y).round()),
    "dimension": (lambda x, g: bpi.intrinsic_dimension(x, groups=g, method=bpi.LevinaBickel()), X, GROUPS),
    "local dimension": (bpi.local_dimension, X),
    "models": (lambda x, g: bpi.compare_models(x, *MODELS, groups=g, **QUICK), X, GROUPS),
    "tree": (lambda x: bpi.chow_liu_tree(x, **KSG), X),
    "sweep": (lambda x, w: bpi.sweep(x, [bpi.LeaveOneOut()], weights=w), X, WEIGHTS),
}


def mixes(count, every):
    """Containers for ``count`` arguments: every mix, or enough to put each before and after each place."""
    names = list(CONTAINERS)
    if every:
        return itertools.product(names, repeat=count)
    return ([names[(start + 3 * at) % len(names)] for at in range(count)] for start in range(len(names)))


def numbers(result):
    return [torch.from_numpy(result)] if hasattr(result, "flags") else figures(result)[:2]


def check(name, every):
    call, *data = CALLS[name]
    expected = numbers(call(*data))
    assert expected, name
    for mix in mixes(len(data), every):
        with Placement(), Literals():
            found = numbers(call(*(CONTAINERS[kind](each) for kind, each in zip(mix, data, strict=True))))
            home = DEVICE if "on" in mix[0].split() or mix[0] == "device" else torch.device("cpu")
            assert name == "scores" or all(each.device == home for each in found), (name, mix)
            torch.testing.assert_close([each.cpu() for each in found], expected, msg=f"{name}: {mix}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in CALLS:
        check(name, "--every" in sys.argv)
    sys.stdout.write("mixed")
