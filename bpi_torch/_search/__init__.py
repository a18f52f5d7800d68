"""Exact nearest neighbours and range counts behind one protocol. Knows nothing of entropy."""
