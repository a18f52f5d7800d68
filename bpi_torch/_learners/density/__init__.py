"""A joint density of all columns: monotone maps, a residual flow and a mixture of Student laws."""
