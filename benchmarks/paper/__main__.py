"""Repeat the paper's experiments: redraw the figures of docs/paper.md and print its tables.

Predictions come from the true density, with nothing fitted, and those of a dimension omit its edges. The bias
of section 7 is measured at M = 7000 and N = 3000 over 100 samples, and its variance at M + N = 10,000 over
200. The plots of normality and of size have 1000 and 600 samples a point, and that of Renyi's entropy 100.
The paper gives only rates for k there, so Baryshnikov's estimator gets ``T^(1/4)``, the uncorrected BPI
``M^(2/(2+d))`` and the corrected one ``log M``. The plots of the dimension's parameters have T = 100,000:
against k with M = 35,000 and N = 15,000, and against M with each one's predicted best k.
"""

from __future__ import annotations

import argparse
import importlib
import tempfile
from pathlib import Path

SECTIONS = (7, 8, 9)
FIGURES = Path(__file__).parents[2] / "docs" / "figures" / "paper"


def main() -> None:
    flags = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    flags.add_argument("--sections", type=int, nargs="+", choices=SECTIONS, default=SECTIONS)
    flags.add_argument("--quick", action="store_true", help="few repeats, only to see that it runs")
    flags.add_argument(
        "--folder", type=Path, help="for the figures; docs/figures/paper, or a temporary one with --quick"
    )
    args = flags.parse_args()
    folder = args.folder or (Path(tempfile.mkdtemp(prefix="bpi-paper-")) if args.quick else FIGURES)
    folder.mkdir(parents=True, exist_ok=True)
    for section in args.sections:
        print(f"\n## Section {section}")
        importlib.import_module(f".section{section}", __package__).run(folder, args.quick)
    print(f"\nThe figures are in {folder}")


if __name__ == "__main__":
    main()
