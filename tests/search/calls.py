"""One call of each measure, method and loss, to compare between devices."""

import torch

import bpi_torch as bpi
from bpi_torch import theory

TRIALS = torch.arange(400) % 40


def sample():
    points = torch.randn(400, 4, generator=torch.Generator().manual_seed(0), device="cpu")
    return points + points.roll(1, 1) / 2


def figures(result):
    """The tensors that a result reports."""
    if isinstance(result, torch.Tensor):
        return [result]
    names = ("value", "stderr", "bias_error", "terms", "permutations")
    found = [part for name in names if isinstance(part := getattr(result, name, None), torch.Tensor)]
    if hasattr(result, "interval"):
        found.extend(result.interval())
    str(result)
    return found


def is_trained(result):
    """Whether networks may have joined it. Training magnifies rounding, which then acts like another seed."""
    weight = getattr(result, "diagnostics", {}).get("learned_weight")
    return weight is not None and bool(weight.any()) and isinstance(result.method, bpi.Copula)


def labels(column):
    return (column > 0).long() + (column > 1)


def rounded(x):
    return (x * 20).round().masked_fill(x > 3, torch.nan)


def clusters(x):
    """Two of them, in six columns."""
    more = torch.randn(len(x), 3, generator=torch.Generator().manual_seed(1), device="cpu").to(x.device)
    return torch.cat([x, more[:, :2]], 1) + 20 * (more[:, 2:] > 0)


def widened(column):
    """One column, blurred by noise, in a hundred."""
    seeded = torch.Generator().manual_seed(int(column[0].abs() * 1000))
    return column + torch.randn(len(column), 100, generator=seeded, device="cpu").to(column.device)


def with_bank(x):
    bank = bpi.nn.MemoryBank(300, 4, device=x.device)
    bank.push(x[200:])
    return bpi.nn.EntropyLoss(k=2, alpha=0.5)(x[:200], bank)


ENTROPY = [bpi.BPI(), bpi.BPI(k="optimal"), bpi.LeaveOneOut(), bpi.Baryshnikov(), bpi.UniformKernel()]
DIMENSION = [None, bpi.TwoBandwidth(), bpi.LevinaBickel(), bpi.Farahmand(), bpi.Costa()]

CALLS = {
    "entropy": bpi.entropy,
    "one column": lambda x: bpi.entropy(x[:, 0]),
    "batch": lambda x: bpi.renyi_entropy(x.view(2, 200, 4), 0.5),
    "rounded": lambda x: bpi.tsallis_entropy(rounded(x), 1.5, nan_policy="omit"),
    "window": lambda x: bpi.entropy(x, window=3),
    "weights": lambda x: bpi.entropy(x, weights=x[:, 0].sigmoid()),
    "groups": lambda x: bpi.entropy(x, groups=TRIALS.to(x.device)),
    "period": lambda x: bpi.entropy(x, period=[3, None, 4, None]),
    "groups of phases": lambda x: bpi.mutual_information(x[:, 0], x[:, 1], period=3, groups=TRIALS),
    "groups in time": lambda x: bpi.transfer_entropy(x[:, 0], x[:, 1], window=2, groups=TRIALS),
    "weights of angles": lambda x: bpi.kl_divergence(
        x[:200], x[200:], period=4, weights=x[:200, 0].sigmoid()
    ),
    "support": lambda x: bpi.entropy(x.sigmoid(), support=(0, 1)),
    "functional": lambda x: bpi.functional(x, lambda f, x: f.sqrt() * x[..., 0].square()),
    **{repr(each): lambda x, each=each: bpi.entropy(x, method=each) for each in ENTROPY},
    "sweep": lambda x: bpi.sweep(x, bpi.grid(bpi.BPI, k=[4, 8], m=[100, 200])),
    "constants": lambda x: x.new_tensor(theory.from_data(x).c4),
    "information": lambda x: bpi.mutual_information(x[:, 0], x[:, 1]),
    "wide": lambda x: bpi.mutual_information(x[:, :2], x[:, 2:]),
    "given": lambda x: bpi.mutual_information(x[:, 0], x[:, 1], given=x[:, 2:]),
    "KSG": lambda x: bpi.mutual_information(x[:, 0], x[:, 1], method=bpi.KSG()),
    "entropies": lambda x: bpi.mutual_information(x[:, 0], x[:, 1], method=bpi.BPI(repeats=2)),
    "mixed": lambda x: bpi.mutual_information(x[:, 0], labels(x[:, 1]), discrete="y"),
    "labels": lambda x: bpi.mutual_information(labels(x[:, 0]), labels(x[:, 1]), discrete=True),
    "total": bpi.total_correlation,
    "transfer": lambda x: bpi.transfer_entropy(x[:, 0], x[:, 1], window=2),
    "matrix": bpi.mutual_information_matrix,
    "scores": lambda x: x.new_tensor(bpi.mutual_information_scores(x[:, 1:], x[:, 0])),
    "sparse scores": lambda x: x.new_tensor(
        bpi.mutual_information_scores(x[:, 1:].relu().cpu().to_sparse(), x[:, 0], device=x.device)
    ),
    "gaps": lambda x: bpi.mutual_information_matrix(
        x[:, :3].where(x[:, 1:] < 1, torch.nan), nan_policy="omit"
    ),
    "small classes": lambda x: bpi.mutual_information(
        x[:, 0], x[:, 1], given=(30 * x[:, 2]).long(), discrete="given"
    ),
    "conditional test": lambda x: bpi.independence_test(
        x[:100, 0], x[:100, 1] > 0, given=x[:100, 2], permutations=19, window=2
    ),
    "test": lambda x: bpi.independence_test(x[:100, 0], x[:100, 1], permutations=19),
    "divergence": lambda x: bpi.kl_divergence(x[:200], x[200:] + 1),
    "Renyi divergence": lambda x: bpi.renyi_divergence(x[:200], x[200:] + 1, 0.5),
    "levels and atoms": lambda x: bpi.mutual_information(x[:, 0].relu(), x[:, 1], given=x[:, 2].sign()),
    "repeated condition": lambda x: bpi.mutual_information(x[:, :2], x[:, 2], given=x[:, 0]),
    "mixed laws": lambda x: bpi.kl_divergence(x[:200, :2].relu(), (x[200:, :2] + 1).relu()),
    "shared rows": lambda x: bpi.kl_divergence(x, x[100:]),
    "near-copies": lambda x: bpi.entropy(torch.cat([x, x[:100] + 1e-5]), ties="drop"),
    "cross entropy": lambda x: bpi.cross_entropy(x[:200], x[200:] + 1),
    "learned entropy": lambda x: bpi.entropy(clusters(x)),
    "learned information": lambda x: bpi.mutual_information(*clusters(x).split(3, 1)),
    "learned divergence": lambda x: bpi.kl_divergence(clusters(x), clusters(x.flip(0)) + 0.1),
    "classifier": lambda x: bpi.mutual_information(clusters(x), labels(x[:, 1]), discrete="y"),
    "mixed table": lambda x: bpi.mutual_information(
        x[:, 0].sin() + x[:, 1], x[:, 2], given=torch.cat([x[:, :2].round(), x[:, 3:].relu()], 1)
    ),
    "projections": lambda x: bpi.mutual_information(widened(x[:, :1]), widened(x[:, 1:2])),
    **{
        f"dimension {each}": lambda x, each=each: bpi.intrinsic_dimension(x, method=each)
        for each in DIMENSION
    },
    "local dimension": bpi.local_dimension,
    "monitor": bpi.dimension_monitor,
    "models": lambda x: bpi.compare_models(x, [[0, 1], [2, 3]], [[0, 2], [1, 3]]),
    "halves": lambda x: bpi.compare_models(x, [[0, 1], [2, 3]], [[0, 2], [1, 3]], independent=True),
    "ranking": lambda x: bpi.rank_models(x, [[[0, 1], [2, 3]], [[0, 2], [1, 3]]]),
    "tree": bpi.chow_liu_tree,
    "counts": lambda x: bpi.range_count(x, radius=0.5),
    "periodic counts": lambda x: bpi.range_count(x, radius=0.5, period=[2, None, 3, None]),
    "periodic line": lambda x: bpi.knn(x[:, 0], k=3, period=2)[0],
    "entropy loss": lambda x: bpi.nn.EntropyLoss(sphere=True)(x),
    "bank": with_bank,
    "divergence loss": lambda x: bpi.nn.DivergenceLoss()(x[:200], x[200:]),
    "information loss": lambda x: bpi.nn.MutualInformationLoss()(x[:, :2], x[:, 2:]),
    "correlation loss": lambda x: bpi.nn.TotalCorrelationLoss()(x),
    "dimension loss": lambda x: bpi.nn.IntrinsicDimensionLoss()(x),
}
