"""The fitted constants of the default methods: one class for each estimator, with the values as defaults.

``python -m benchmarks.calibrate`` writes every value here from the development sets, so change the script
and not the numbers. All are positive. While it runs, the fields hold tensors that require a gradient.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class DimensionConstants:
    """The priors of the intrinsic dimension's curve, in its log. ``u`` is the relative size of a ball."""

    edge: float = 0.18  # the mean fall in u at edges
    edge_sd: float = 0.08
    edge_thinning: float = 34.0  # the log odds of edges: the weights of two signs of them, less a threshold
    edge_unevenness: float = 5.0
    edge_threshold: float = 7.0
    curvature_sd: float = 0.24  # of the term in u^2, for the weakest curvature of either sign
    sphere_second: float = 0.18  # the mean fall in u^2 on spheres and peaks
    sphere_fourth: float = 0.2  # and in u^4
    sphere_spread: float = 0.34  # their standard deviations, over their means
    disturbance_penalty: float = 4.8  # the log odds against each disturbance
    noise: float = 0.031  # the rise at the first octave under the weakest noise
    fold: float = 0.079  # the standard deviation of the first octave that reaches a fold
    copies: float = 2.0  # and of those that hold near-copies
    bias_inflation: float = 3.4  # the factor on the posterior variance of the bias


@dataclass(frozen=True)
class EntropyConstants:
    """The priors of the entropy's curves. ``entropy/priors.py`` has the formulas."""

    # The shape of the bias, relative to its size.
    edge_spread: float = 0.51  # the deviation of the first power's coefficient, whose mean is 1
    edge_decay: float = 0.37  # from the deviation of one power's coefficient to the next
    mass_term: float = 0.43  # the deviation of the coefficient of k / T, which tails bring
    edge_roughness: float = 0.061  # the deviation of what no power series describes
    smooth_roughness: float = 5.0
    roughness_length: float = 5.0  # its correlation length in log k

    # The log-normal law of that size.
    linear_size: float = 0.081  # the median with edges, in the linear frame
    scores_size: float = 1.0  # the same in the normal scores, for each nat of the copula's misfit
    smooth_size: float = 4.0  # the factor on both without edges
    size_spread: float = 1.1

    # The odds against edges, which grow as a power of the varentropy of a column.
    linear_odds: float = 2.7
    scores_odds: float = 20.0
    odds_power: float = 3.8

    # Bias below the resolution of the sample.
    half_misfit: float = 0.065  # the copula's misfit, in nats, at which the scores suffer half of it
    curvature: float = 0.12
    undetected: float = 2.4  # in standard errors
    nonlocal_size: float = 0.86  # nats a column
    nonlocal_power: float = 5.8
    joint_tails: float = 1.6
    marginal_tails: float = 2.2
    tail_leverage: float = 1.5


@dataclass(frozen=True)
class InformationConstants:
    """The priors of information and divergences. ``information/correction.py`` has the formulas."""

    # The noise of the curve about the normal estimate.
    count_noise: float = 0.54  # relative to that of an entropy's curve
    shared_noise: float = 0.62  # the same at all ranks, relative to the normal estimate's variance

    # The log-normal law of the radius at which detail blurs.
    scale: float = 0.49  # the median for one column, in standard deviations
    scale_power: float = 0.25  # of the number of columns
    label_scale: float = 2.0  # the factor against labels, which are not blurred
    scale_spread: float = 0.21

    # The shapes, with their odds against the smooth one.
    edge_odds: float = 0.062
    ridge_odds: float = 1.8
    overshoot: float = 0.28

    # The amount that the normal law misses.
    normal_odds: float = 17.0  # that it misses nothing
    amount_decay: float = 0.35
    norm_share: float = 0.0056  # the squared correlation of the variables' squared norms, for each nat

    # The deviation of the curve from its shape.
    height_misfit: float = 0.003  # a share of the curve's height
    radius_misfit: float = 0.019  # the same, for each unit of radius
    fall_misfit: float = 0.092  # a share of its change since the first rank
    misfit_octaves: float = 4.5  # the correlation length in k

    # Bias below the resolution of the sample, as powers of the least radius.
    unresolved: float = 0.057  # a share of the correction
    unresolved_power: float = 0.15
    nonlocal_size: float = 0.045  # nats


@dataclass(frozen=True)
class UnseenConstants:
    """The allowance for information that is shrunk away, or too weak to notice. See ``allowances.py``."""

    dropped: float = 1.2  # a share of what the counts show above the estimate
    unseen: float = 7.4  # nats times rows


@dataclass(frozen=True)
class DivergenceConstants:
    """Those of :class:`InformationConstants` that differ for divergences, and the allowance for edges."""

    edge_odds: float = 2.3
    normal_odds: float = 0.33
    unresolved: float = 0.089
    edge_size: float = 2.6  # nats

    def of_curve(self) -> InformationConstants:
        """The priors of a divergence's curve."""
        return InformationConstants(
            edge_odds=self.edge_odds, normal_odds=self.normal_odds, unresolved=self.unresolved
        )


@dataclass(frozen=True)
class DensityConstants:
    """The errors of the learned density. A model's shortfall is the divergence of the data from it.

    Attributes:
        overlap, flow_gain, leak, skewness, flatness: The shortfall to expect for each nat of these signs.
        relative_spread, gap_spread, least_spread: The spread of its prior, for each nat expected, for each
            nat of the gap, and in any case.
        tail_decay: Wider and narrower priors have weights that fall as this power of their scale.
        attenuation: Neighbours see the shortfall times this power of their correlation.
        offset: The error that all ranks of their curve share.
        relative_error: The error of a shortfall, as a share of it.
        information_shift, hidden_error: The shares of hidden information that are added, and are its error.
        information_error: The share of the shortfall's error that falls on information.
        information_gap: The error of information for each nat of its gap.
        neighbour_error: The factor on the neighbours' own bias error, in data that call for learning.
        neighbour_discrepancy: The neighbours' share of a disagreement, for each unit of their distance.
        model_discrepancy: The model's share of it, where neighbours see more structure.
        own_noise: The share of the standard error that two estimates from one sample do not have in common.
    """

    overlap: float = 0.62
    flow_gain: float = 0.17
    leak: float = 0.48
    skewness: float = 4.2
    flatness: float = 3.3
    relative_spread: float = 0.35
    gap_spread: float = 0.017
    least_spread: float = 0.042
    tail_decay: float = 1.8
    attenuation: float = 3.8
    offset: float = 0.076
    relative_error: float = 0.2
    information_shift: float = 1.2
    information_error: float = 0.47
    information_gap: float = 0.13
    hidden_error: float = 1.3
    neighbour_error: float = 0.97
    neighbour_discrepancy: float = 1.0
    model_discrepancy: float = 2.4
    own_noise: float = 0.3


@dataclass(frozen=True)
class ChainConstants:
    """The allowances of the learned laws. ``information/conclusion.py`` has the formulas."""

    below: float = 0.097  # shares of the misfit, which is the gap and what neighbours find in the residuals
    above: float = 0.53
    shared: float = 0.32  # a share of the base law's misfit
    intricacy: float = 5.7  # nats times the root of the rows, for each squared nat that only networks find
