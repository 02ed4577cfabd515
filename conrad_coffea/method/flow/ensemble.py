"""A trained ensemble of conditional spline flows, evaluated without torch.

Feature i is transformed given M and the features before it, and never permuted. There is only one such map to the
unit normal, so the members can be averaged in z, and a resonance in the first feature stays on the first axis.
"""

from dataclasses import dataclass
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


@dataclass(frozen=True)
class Preprocessing:
    condition: Marginal
    marginals: tuple[Marginal, ...]
    whole: tuple[bool, ...]
    """Which features lie on a grid, as whole numbers do. Those are spread evenly over a step, to have a density."""
    widths: tuple[float, ...] = ()
    """Over which each feature is spread: its grid's step, or else a hair. Without these, a step is one."""
    ties: tuple[Array, ...] = ()
    """For each feature, the single values that many events share. Off a grid, only those are spread."""

    def tied(self, x: Array, axis: int) -> Array:
        """Which of one feature's values are among its `ties`."""
        return np.isin(x, self.ties[axis] if self.ties else ())

    def spread(self, points: Points) -> list[Array]:
        features = list(points.x.T)
        for axis, x in enumerate(features):
            if np.any(moved := self.whole[axis] or self.tied(x, axis)):
                width = self.widths[axis] if self.widths else 1.0
                features[axis] = x + moved * width * (uniform(points.keys, Stream.SPREAD + axis) - 0.5)
        return features

    def __call__(self, points: Points) -> Array:
        """M, then the features, as the rows of an array. M beyond the training range counts as the range's end."""
        m = self.condition(np.clip(points.m, self.condition.knots[0], self.condition.knots[-1]))
        features = [marginal(x) for marginal, x in zip(self.marginals, self.spread(points), strict=True)]
        return np.asarray(np.clip(np.stack([m, *features]), -CLIP, CLIP), np.float32)

    def log_jacobian(self, points: Points) -> Array:
        slopes = [marginal.log_slope(x) for marginal, x in zip(self.marginals, self.spread(points), strict=True)]
        return np.asarray(np.sum(slopes, axis=0))


@dataclass(frozen=True)
class Layer:
    """A masked network, with its masks multiplied in, that gives each feature's shift, log scale and spline."""

    weights: tuple[Array, ...]
    biases: tuple[Array, ...]

    @cached_property
    def _packed(self) -> list[Packed]:
        return [pack(weights, biases) for weights, biases in zip(self.weights, self.biases, strict=True)]

    def transform(self, values: Array) -> None:
        """Change the features of values by (M and features, event) in place."""
        # Compiled code checks no bounds, and a file may be damaged.
        sizes = [len(values), *map(len, self.biases)]
        parameters, rest = divmod(sizes[-1], len(values) - 1)
        shapes = [(after, before) for before, after in pairwise(sizes)]
        if rest or parameters < 7 or parameters % 3 != 1 or shapes != [weights.shape for weights in self.weights]:
            raise ValueError("The arrays of a flow layer do not fit together.")
        transform(values, *self._packed)


@dataclass(frozen=True)
class Member:
    layers: tuple[Layer, ...]
    training_loss: tuple[float, ...]
    held_out_loss: tuple[float, ...]
    """−log p(x|M) after each epoch, in nats an event."""


@dataclass(frozen=True)
class Flow:
    preprocessing: Preprocessing
    members: tuple[Member, ...]

    def __call__(self, points: Points) -> Points:
        """The same events with latents in place of features."""
        inputs = np.pad(self.preprocessing(points), ((0, 0), (0, -len(points) % BLOCK)))
        total = np.zeros_like(inputs)
        for member in self.members:
            values = inputs.copy()
            for layer in member.layers:
                layer.transform(values)
            total += values
        latents = np.ascontiguousarray(total[1:, : len(points)].T) / len(self.members)
        return Points(points.m, latents, points.keys, points.weights)
