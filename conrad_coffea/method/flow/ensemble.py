"""A trained ensemble of conditional spline flows, evaluated without torch.

Feature i is transformed given M and the features before it, and never permuted. There is only one such map to the
unit normal, so the members can be averaged in z, and a resonance in the first feature stays on the first axis.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.flow.marginals import Marginal
from conrad_coffea.method.kernels import BLOCK, Packed, pack, transform
from conrad_coffea.method.points import Points
from conrad_coffea.method.randomness import Stream, uniform

__all__ = ["Flow", "Layer", "Member", "Preprocessing"]

CLIP = 8.0
"""In standard deviations. The network's inputs are held within ±CLIP, so that an outlier has finite latents."""


@dataclass(frozen=True)
class Preprocessing:
    """The fixed map ahead of the network: it spreads the values that events share, then makes each feature normal."""

    condition: Marginal
    """Brings M, on which the flow is conditioned, to unit scale."""
    marginals: tuple[Marginal, ...]
    """One for each feature, which makes it roughly normal."""
    whole: tuple[bool, ...]
    """Which features lie on a grid, as whole numbers do. Those are spread evenly over a step, to have a density."""
    widths: tuple[float, ...] = ()
    """The width over which each feature is spread: its grid's step, or else a tiny one. If empty, all are 1."""
    ties: tuple[Array, ...] = ()
    """For each feature, the single values that many events share. Off a grid, only those are spread."""

    def tied(self, x: Array, axis: int) -> Array:
        """Which of one feature's values are among its `ties`."""
        ties = self.ties[axis] if self.ties else ()
        return np.isin(x, ties)

    def spread(self, points: Points) -> list[Array]:
        """An array of values for each feature, with those on a grid or tied moved at random by up to half a width."""
        features = []
        for axis, x in enumerate(points.x.T):
            is_moved = self.whole[axis] or self.tied(x, axis)
            if np.any(is_moved):
                width = self.widths[axis] if self.widths else 1.0
                offsets_in_widths = uniform(points.keys, Stream.SPREAD + axis) - 0.5
                features.append(x + is_moved * width * offsets_in_widths)
            else:
                features.append(x)
        return features

    def __call__(self, points: Points) -> Array:
        """The network's inputs, by (M and features, event). M beyond the training range counts as the range's end."""
        m_in_range = np.clip(points.m, self.condition.knots[0], self.condition.knots[-1])
        features = [marginal(x) for marginal, x in zip(self.marginals, self.spread(points), strict=True)]
        inputs = np.stack([self.condition(m_in_range), *features])
        return np.asarray(np.clip(inputs, -CLIP, CLIP), np.float32)

    def log_jacobian(self, points: Points) -> Array:
        """log |∂(preprocessed features)/∂x|, by event."""
        log_slopes = [marginal.log_slope(x) for marginal, x in zip(self.marginals, self.spread(points), strict=True)]
        return np.asarray(np.sum(log_slopes, axis=0))


@dataclass(frozen=True)
class Layer:
    """A masked network, with its masks multiplied in, that gives each feature's shift, log scale and spline."""

    weights: tuple[Array, ...]
    """A matrix by (output, input) for each of the network's linear maps, from first to last."""
    biases: tuple[Array, ...]
    """A vector by output for each of them."""

    @cached_property
    def _packed(self) -> list[Packed]:
        """The linear maps in the layout that the compiled code reads."""
        return [pack(weights, biases) for weights, biases in zip(self.weights, self.biases, strict=True)]

    def transform(self, values: Array) -> None:
        """Change the features of values by (M and features, event) in place."""
        self._check_shapes(input_count=len(values))
        transform(values, *self._packed)

    def _check_shapes(self, input_count: int) -> None:
        """Compiled code checks no bounds, and a file may be damaged."""
        unit_counts = [input_count, *map(len, self.biases)]
        expected_shapes = [(outputs, inputs) for inputs, outputs in pairwise(unit_counts)]
        shapes = [weights.shape for weights in self.weights]
        feature_count = input_count - 1
        outputs_per_feature, left_over = divmod(unit_counts[-1], feature_count)
        # A spline of K ≥ 2 pieces takes 3K + 1 outputs: shift, log scale, K widths, K heights and K − 1 slopes.
        is_spline = outputs_per_feature >= 7 and outputs_per_feature % 3 == 1
        if left_over or not is_spline or shapes != expected_shapes:
            raise ValueError("The arrays of a flow layer do not fit together.")


@dataclass(frozen=True)
class Member:
    """One trained flow of the ensemble, and its training curves."""

    layers: tuple[Layer, ...]
    training_loss: tuple[float, ...]
    held_out_loss: tuple[float, ...]
    """Both losses are the mean of −log p(x|M) after each epoch, in nats an event."""


@dataclass(frozen=True)
class Flow:
    """The map from features x to latents z, given M, under which the control sample is a unit normal at every M."""

    preprocessing: Preprocessing
    members: tuple[Member, ...]

    def __call__(self, points: Points) -> Points:
        """The same events with latents, averaged over the members, in place of features."""
        # The compiled code takes whole blocks of events.
        padding = -len(points) % BLOCK
        inputs = np.pad(self.preprocessing(points), ((0, 0), (0, padding)))  # By (M and features, event).
        total = np.zeros_like(inputs)
        for member in self.members:
            values = inputs.copy()
            for layer in member.layers:
                layer.transform(values)
            total += values
        summed_latents = total[1:, : len(points)]  # Without M and the padding.
        latents = np.ascontiguousarray(summed_latents.T) / len(self.members)
        return replace(points, x=latents)
