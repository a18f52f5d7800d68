"""The public measures, thin over the methods."""
