"""Cross-fitted models of a column's law given other columns, and their stack."""
