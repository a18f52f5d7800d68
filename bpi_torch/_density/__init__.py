"""Torch kernels from neighbours to densities. Knows nothing of which functional is wanted."""
