"""Any array or frame to a checked tensor. Knows nothing of neighbours."""
