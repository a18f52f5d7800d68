"""The experiments of the paper's sections 7, 8 and 9. Run them with ``python -m benchmarks.paper``."""
