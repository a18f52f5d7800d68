"""Compiled CPU kernels, and the threads that run them. docs/cpu-kernels.md explains the design."""
