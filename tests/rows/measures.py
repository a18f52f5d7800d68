"""Every measure that takes weights, periods and groups, as a function of one table."""

import numpy as np

import bpi_torch as bpi

ROWS = 400


def table(seed=0):
    """Three dependent angles in degrees, which go all the way round."""
    rng = np.random.default_rng(seed)
    return np.degrees(rng.vonmises(0, 1.5, (ROWS, 3)).cumsum(1) + rng.uniform(0, 7, (ROWS, 1))) % 360


MEASURES = {
    "entropy": bpi.entropy,
    "one column": lambda x, **options: bpi.entropy(x[:, 0], **options),
    "batch": lambda x, **options: bpi.renyi_entropy(np.stack([x, -x]), 0.8, **options),
    "leave one out": lambda x, **options: bpi.entropy(x, method=bpi.LeaveOneOut(), **options),
    "bipartite": lambda x, **options: bpi.entropy(
        x, method=bpi.BPI(shuffle=False, cross_fit=True), **options
    ),
    "kernel": lambda x, **options: bpi.entropy(x, method=bpi.UniformKernel(shuffle=False), **options),
    "sweep": lambda x, **options: bpi.sweep(x, bpi.grid(bpi.LeaveOneOut, k=[2, 4]), **options),
    "information": lambda x, **options: bpi.mutual_information(x[:, 0], x[:, 1], **options),
    "given": lambda x, **options: bpi.mutual_information(x[:, 0], x[:, 2], given=x[:, 1], **options),
    "labels": lambda x, **options: bpi.mutual_information(x[:, :2], table()[:, 2] > 180, **options),
    "KSG": lambda x, **options: bpi.mutual_information(x[:, 0], x[:, 1:], method=bpi.KSG(), **options),
    "entropies": lambda x, **options: bpi.mutual_information(
        x[:, 0], x[:, 1], method=bpi.LeaveOneOut(), **options
    ),
    "total": bpi.total_correlation,
    "transfer": lambda x, **options: bpi.transfer_entropy(x[:, 0], x[:, 1], **options),
    "matrix": bpi.mutual_information_matrix,
    "gaps": lambda x, **options: bpi.mutual_information_matrix(
        np.where(np.eye(ROWS, 3), np.nan, x), nan_policy="omit", **options
    ),
    "scores": lambda x, **options: bpi.mutual_information_scores(x[:, 1:], x[:, 0], **options),
    "test": lambda x, **options: bpi.independence_test(x[:, 0], x[:, 1], permutations=5, **options).estimate,
    "conditional test": lambda x, **options: (
        bpi.independence_test(x[:, 0], x[:, 2], given=x[:, 1], permutations=5, **options).estimate
    ),
    "tree": bpi.chow_liu_tree,
    "models": lambda x, **options: bpi.compare_models(x, [[0, 1], [2]], [[0, 2], [1]], **options),
    "halves": lambda x, **options: bpi.compare_models(
        x, [[0, 1], [2]], [[0, 2], [1]], independent=True, **options
    ),
    "divergence": lambda x, **options: bpi.kl_divergence(x, x[::-1] + 20, **options),
    "atoms": lambda x, **options: bpi.kl_divergence(
        np.c_[x, np.arange(ROWS) % 2], np.c_[x[::-1] + 20, np.arange(ROWS) % 3 > 0], **options
    ),
    "cross entropy": lambda x, **options: bpi.cross_entropy(x, x[::-1] + 20, **options),
    "classical divergence": lambda x, **options: bpi.kl_divergence(
        x, x[::-1] + 20, method=bpi.LeaveOneOut(), **options
    ),
    "dimension": bpi.intrinsic_dimension,
}


def figures(name, x, **options):
    """The values and their two errors, as one array."""
    result = MEASURES[name](x, **options)
    if isinstance(result, np.ndarray):
        return result
    return np.stack([result.value.numpy(), result.stderr.numpy(), result.bias_error.numpy()])
