"""Speed, memory and accuracy against peers. Run one as ``python -m benchmarks.NAME``."""
