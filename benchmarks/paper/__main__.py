"""Repeat the paper's experiments: redraw the figures of docs/paper.md and print its tables."""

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
