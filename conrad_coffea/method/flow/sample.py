"""The control events on which the flows train, made ready for the network."""

from dataclasses import dataclass, replace

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.flow.ensemble import Preprocessing
from conrad_coffea.method.flow.marginals import Marginal
from conrad_coffea.method.flow.ties import grid_step, stand_ins, tied_values
from conrad_coffea.method.points import Points
from conrad_coffea.method.randomness import Stream, uniform

__all__ = ["FlowSample", "prepare_flow"]

WEIGHT_STEP = 0.25
"""Training weights are multiples of this, in units of the mean absolute weight at their M."""
WEIGHT_SLICES = 20
"""That mean is taken in this many slices of M, with equal numbers of events."""
RELATIVE_TIE_WIDTH = 1e-6
"""A tie is spread over this fraction of its feature's size: far below any resolution, far above double precision."""


@dataclass(frozen=True)
class FlowSample:
    """Preprocessed events."""

    inputs: Array
    """By (event, M and features)."""
    weights: Array
    log_jacobian: Array
    """Of the preprocessing, by event, so that losses are those of the features themselves."""


@dataclass(frozen=True)
class _Spreading:
    """How one feature is given a continuous density."""

    on_grid: bool
    width: float
    ties: Array
    """The tied values that its marginal must know. On a grid, those are only the stand-ins such as −999."""


def level_weights(points: Points) -> Array:
    """Weights of one size at every M, rounded up or down at random to a multiple of WEIGHT_STEP.

    Neither change moves the expected p(x|M). The first keeps the light events of a simulated tail from being ignored.
    The second makes training blind to the last digits of the weights, and so to a common factor on them.
    """
    edges = np.quantile(points.m, np.arange(1, WEIGHT_SLICES) / WEIGHT_SLICES)
    slice_of_event = np.searchsorted(edges, points.m)
    summed_size = np.bincount(slice_of_event, weights=np.abs(points.weights))[slice_of_event]
    events_in_slice = np.bincount(slice_of_event)[slice_of_event]
    mean_size = summed_size / events_in_slice
    levelled = points.weights / np.where(mean_size > 0, mean_size, 1)
    whole_steps = np.floor(levelled / WEIGHT_STEP + uniform(points.keys, Stream.ROUND))
    return np.asarray(whole_steps * WEIGHT_STEP)


def _choose_spreading(x: Array) -> _Spreading:
    """From one feature's values: a grid is spread over its step, and other ties over a tiny width."""
    step = grid_step(x)
    if step:
        return _Spreading(on_grid=True, width=step, ties=np.array(stand_ins(x)))
    ties = tied_values(x)
    # The standard deviation, or the largest tie if that is larger.
    feature_size = np.abs(ties).max(initial=x.std())
    smallest_gap = np.diff(ties).min(initial=np.inf)
    width = min(RELATIVE_TIE_WIDTH * feature_size, smallest_gap / 2)
    return _Spreading(on_grid=False, width=float(width), ties=ties)


def _fit_preprocessing(training: Points) -> Preprocessing:
    """Choose how each feature is spread, then fit its marginal to the spread values."""
    spreadings = [_choose_spreading(x) for x in training.x.T]
    without_marginals = Preprocessing(
        condition=Marginal.to_unit_scale(training.m),
        marginals=(),
        whole=tuple(spreading.on_grid for spreading in spreadings),
        widths=tuple(spreading.width for spreading in spreadings),
        ties=tuple(spreading.ties for spreading in spreadings),
    )
    spread_features = without_marginals.spread(training)
    marginals = tuple(
        Marginal.around_ties(x, training.weights, spreading.ties, spreading.width)
        for x, spreading in zip(spread_features, spreadings, strict=True)
    )
    return replace(without_marginals, marginals=marginals)


def _preprocess(points: Points, preprocessing: Preprocessing) -> FlowSample:
    return FlowSample(
        inputs=preprocessing(points).T,
        weights=points.weights.astype(np.float32),
        log_jacobian=preprocessing.log_jacobian(points),
    )


def prepare_flow(training: Points, held_out: Points) -> tuple[Preprocessing, FlowSample, FlowSample]:
    """The preprocessing fitted to the training events, then the training and the held-out events after it."""
    training = replace(training, weights=level_weights(training))
    held_out = replace(held_out, weights=level_weights(held_out))
    preprocessing = _fit_preprocessing(training)
    return preprocessing, _preprocess(training, preprocessing), _preprocess(held_out, preprocessing)
