"""The version of each default estimator.

Raise a number in the release that changes that estimator's values or intervals. Stored studies then know
their earlier rows as outdated. The classical methods are not listed, because their formulas are fixed.
"""

ESTIMATOR_VERSIONS = {"Ensemble": 3, "Copula": 3, "Extrapolated": 3}
