"""Every target that a benchmark judges. Speeds are side by side, in one run on the same two cores."""

from __future__ import annotations

import math
from typing import NamedTuple


class Target(NamedTuple):
    least: float = -math.inf
    most: float = math.inf

    def __str__(self) -> str:
        if self.most == math.inf:
            return f"at least {self.least:g}"
        return f"at most {self.most:g}" if self.least == -math.inf else f"{self.least:g} to {self.most:g}"

    def verdict(self, value: float) -> str:
        """The target, and whether a figure meets it."""
        return f"{self}: {'met' if self.least <= value <= self.most else 'MISSED'}"


# Search: times faster than the fastest peer
SEARCH_BY_COLUMNS = {3: Target(least=3), 8: Target(least=12), 64: Target(least=8)}
SEARCH_GRID_WORST = Target(least=1)
SEARCH_GRID_NARROW = Target(least=5)
SEARCH_GRID_WIDE = Target(least=2)
SEARCH_BATCH = Target(least=10)
SEARCH_CHOICE = Target(most=1.3)  # the time of the automatic back end over that of the best

# Estimators: times faster
LARGE_ENTROPY = Target(least=5)  # 1e6 x 3, than each peer
LARGE_INFORMATION = Target(least=60)  # the default on 1e6 pairs, than ennemi
INFORMATION = Target(least=10)  # KSG, and many small problems, than the fastest peer
SMALL_ENTROPIES = Target(least=10)  # 1000 problems of 500 rows, than the fastest peer on all cores
SMALL_ENTROPIES_ENNEMI_LOOP = Target(least=5)
SMALL_ENTROPIES_SCIPY_LOOP = Target(least=3)  # the default on 1000 x 500 x 3
COLUMN_SCORES = Target(least=30)  # 1000 columns of 5000 rows, than scikit-learn on two workers
SWEEP = Target(least=60)  # than a SciPy loop
CONDITIONAL_TEST = Target(least=10)  # than CMIknn
TWO_WORKERS = Target(least=1.7)  # than one, with their start and end
TWO_DASK_WORKERS = Target(least=1.8)  # than one, inside ``cluster.run``

# Estimators: time and memory
LARGE_WIDE_SECONDS = Target(most=120)  # 1e6 x 32
LARGE_WIDE_GIB = Target(most=2)
MNIST_SECONDS = Target(most=5)
TABLE_SECONDS = Target(most=5)  # a mixed table of 3000 x 30
TABLE_GROWTH = Target(most=4)  # for ten times its rows
GROWTH = Target(most=13)  # of time or work, for ten times the rows
PEAK_GIB_BY_ROWS = {10**7: Target(most=2), 10**8: Target(most=8)}

# A new process
START_SECONDS = Target(most=1.5)  # beyond importing torch
FIRST_COMMAND = Target(most=2.5)  # over the time of its imports
COMPILING_SECONDS = Target(most=3)  # in the first large call

# The entropy loss
LOSS_MIB = Target(most=1024)  # beyond an input of 65,536 x 128
LOSS_AGAINST_CDIST = Target(least=2.5)  # times faster
LOSS_OVER_KOLEO = {32: Target(most=1), 128: Target(most=1.3), 256: Target(most=1.15), 768: Target(most=1.15)}

# Work on a GPU, counted under emulation
DISTANCES_A_QUERY = {(3, 16): Target(most=450), (5, 16): Target(most=2665), (8, 8): Target(most=12_900)}
LANES_ACTIVE = Target(least=0.45)  # in three columns
TILED_PERCENT = Target(most=0.5)  # of the distances that brute force computes
DEVICE_ENTROPY = {
    "launches": Target(most=300),
    "waits": Target(most=6),
    "MB to the host": Target(most=5),
    "GB moved": Target(most=18),
}
DEVICE_INFORMATION = {
    "launches": Target(most=400),
    "waits": Target(most=15),
    "largest host array, MB": Target(most=4),  # one column of 1e6 in single precision
}
DEVICE_UNTIDY = {"launches": Target(most=600), "waits": Target(most=12), "GB moved": Target(most=36)}
DEVICE_TABLE = {"waits": Target(most=29)}  # a mixed table, learners included

# Seconds on an H100 for 1e7 x 3
H100_SEARCH = Target(most=0.25)
H100_ENTROPY = Target(most=1)

# Accuracy. A gain is the peer's RMSE over ours, and a width is the interval's length over 3.92 RMSE.
COVERAGE = Target(least=0.88)  # of 95% intervals, wherever no other target is named
TEXTBOOK_ENTROPY = {
    "Gain over all": Target(least=2.5),
    "Gain with edges": Target(least=5),
    "Worst gain": Target(least=0.6),
    "Coverage, pooled": Target(least=0.92),
    "Coverage, worst": Target(least=0.8),
    "Width over 3.92 RMSE": Target(most=1.6),
}
OTHER_ENTROPY_GAIN = Target(least=2)  # Renyi's, and on other laws and sizes
RENYI_COVERAGE = Target(least=0.9)
TEXTBOOK_INFORMATION_GAIN = {"suite": Target(least=2), "held-out": Target(least=1.5)}
TEXTBOOK_INFORMATION_COVERAGE = Target(least=0.85)
LIFELIKE = {
    part: {
        "Gain, geometric mean": Target(least=mean),
        "Gain, worst": Target(least=worst),
        "Coverage, pooled": Target(least=0.9),
        "Coverage, worst": Target(least=0.75),
        "Width over 3.92 RMSE, geometric mean": Target(most=1.8),
    }
    for part, mean, worst in (("entropy", 5, 0.7), ("information", 4, 0.6))
}
BEYOND_NORMAL = {
    "Mean absolute error": Target(most=0.02),
    "Mean half-width": Target(most=0.07),
    "Coverage": Target(least=0.9),
}
IMAGE_LABEL_NATS = Target(2, math.log(10))
IMAGE_LABEL_INTERVAL = Target(most=0.6)  # its length
IMAGE_PAIR_NATS = Target(1.6, math.log(10))
PAPER_INTERVAL = Target(0.88, 1.12)  # its predicted length over the observed one
TEST_LEVEL = Target(0.03, 0.07)  # true null hypotheses rejected at 5%
CONDITIONAL_TEST_LEVEL = Target(most=0.08)  # on the worst law
CONDITIONAL_TEST_POWER = Target(least=0)  # less that of CMIknn
