"""A trained ensemble of conditional spline flows, evaluated with NumPy alone.

Feature i is transformed given M and the features before it, and never permuted. There is only one such map to the
unit normal, so the members can be averaged in z, and a resonance in the first feature stays on the first axis.
"""

from dataclasses import dataclass

import numpy as np

from conrad_coffea.arrays import Array
from conrad_coffea.models.dice import Stream, uniform
from conrad_coffea.models.marginals import Marginal
from conrad_coffea.models.points import Points

__all__ = ["BOUND", "SMALLEST", "UNIT_SLOPE", "Flow", "Layer", "Member", "Preprocessing"]

BOUND = 5.0
"""The splines cover ±BOUND, and are the identity outside."""
SMALLEST = 1e-3
"""nflows' least bin width, bin height and derivative."""
UNIT_SLOPE = float(np.log(np.expm1(1 - SMALLEST)))
CLIP = 8.0
BLOCK = 2048


@dataclass(frozen=True)
class Preprocessing:
    condition: Marginal
    marginals: tuple[Marginal, ...]
    whole: tuple[bool, ...]
    """Which features are whole numbers. Those are spread evenly over ±1/2, which gives them a density."""

    def spread(self, points: Points) -> list[Array]:
        return [
            points.x[:, axis] + (uniform(points.keys, Stream.SPREAD + axis) - 0.5 if whole else 0.0)
            for axis, whole in enumerate(self.whole)
        ]

    def __call__(self, points: Points) -> Array:
        """M, then the features, as the rows of an array. M beyond the training range counts as the range's end."""
        m = self.condition(np.clip(points.m, self.condition.knots[0], self.condition.knots[-1]))
        features = [marginal(x) for marginal, x in zip(self.marginals, self.spread(points), strict=True)]
        return np.clip(np.stack([m, *features]), -CLIP, CLIP).astype(np.float32)

    def log_jacobian(self, points: Points) -> Array:
        slopes = [marginal.log_slope(x) for marginal, x in zip(self.marginals, self.spread(points), strict=True)]
        return np.asarray(np.sum(slopes, axis=0))


@dataclass(frozen=True)
class Layer:
    """A masked network, with its masks multiplied in, that gives each feature's shift, log scale and spline."""

    weights: tuple[Array, ...]
    biases: tuple[Array, ...]

    def __call__(self, inputs: Array) -> Array:
        hidden = inputs
        for weight, bias in zip(self.weights[:-1], self.biases[:-1], strict=True):
            half = weight @ hidden
            half += bias[:, None]
            half *= 0.5
            hidden = np.tanh(half)  # SiLU(h) = h/2 · (1 + tanh(h/2))
            hidden += 1
            hidden *= half
        outputs = self.weights[-1] @ hidden
        outputs += self.biases[-1][:, None]
        outputs = outputs.reshape(len(inputs) - 1, -1, inputs.shape[1])
        moved = inputs[1:] * np.exp(outputs[:, 1]) + outputs[:, 0]
        return np.concatenate([inputs[:1], _spline(moved, outputs[:, 2:])])


def _spline(x: Array, parameters: Array) -> Array:
    """The rational-quadratic spline of arXiv:1906.04032, with parameters by (feature, parameter, event)."""
    features, count = x.shape
    knots = (parameters.shape[1] + 1) // 3
    sizes = np.exp(np.clip(parameters[:, : 2 * knots], -40, 40)).reshape(features, 2, knots, count)
    edges = np.tri(knots + 1, knots, -1, dtype=np.float32) @ sizes
    edges *= 2 * BOUND * (1 - SMALLEST * knots) / edges[:, :, -1:]
    edges += (2 * BOUND * SMALLEST * np.arange(knots + 1, dtype=np.float32) - BOUND)[:, None]
    inside = np.clip(x, -BOUND, BOUND)
    piece = (edges[:, 0, 1:-1] <= inside[:, None]).sum(axis=1, dtype=np.int8).astype(np.intp)
    place = piece * count + np.arange(count)
    rows = np.arange(features)[:, None] * count

    def ends(table: Array, start: Array) -> tuple[Array, Array]:
        return table.take(start), table.take(start + count)

    left, right = ends(edges, place + rows * 2 * (knots + 1))
    bottom, top = ends(edges, place + (rows * 2 + count) * (knots + 1))
    slopes = np.full((features, knots + 1, count), UNIT_SLOPE, np.float32)
    slopes[:, 1:-1] = parameters[:, 2 * knots :]
    first, second = (
        SMALLEST + np.maximum(raw, 0) + np.log(1 + np.exp(-np.abs(raw)))
        for raw in ends(slopes, place + rows * (knots + 1))
    )
    slope, theta = (top - bottom) / (right - left), (inside - left) / (right - left)
    mixed = theta * (1 - theta)
    rise = (slope * theta**2 + first * mixed) / (slope + (first + second - 2 * slope) * mixed)
    return np.asarray(bottom + (top - bottom) * rise + (x - inside))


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
        # Every block has one size, so an event's rounding does not depend on how many others came with it.
        inputs = np.pad(self.preprocessing(points), ((0, 0), (0, -len(points) % BLOCK)))
        total = np.zeros_like(inputs)
        for start in range(0, len(points), BLOCK):
            for member in self.members:
                block = np.ascontiguousarray(inputs[:, start : start + BLOCK])
                for layer in member.layers:
                    block = layer(block)
                total[:, start : start + BLOCK] += block
        latents = np.ascontiguousarray(total[1:, : len(points)].T) / len(self.members)
        return Points(points.m, latents, points.keys, points.weights)
