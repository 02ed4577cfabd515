"""From latents back to features, at any value of the tail variable."""

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.flow.ensemble import Flow, Layer
from conrad_coffea.method.flow.marginals import Marginal
from conrad_coffea.method.kernels import BOUND, SMALLEST, UNIT_SLOPE
from conrad_coffea.method.points import Points

__all__ = ["features_at"]

BLOCK = 4096


def _knots(logits: Array) -> Array:
    """From 0 to 2·BOUND, by (knot, event)."""
    sizes = np.exp(logits - logits.max(axis=0))
    sizes = SMALLEST + (1 - SMALLEST * len(sizes)) * sizes / sizes.sum(axis=0)
    return np.asarray(2 * BOUND * np.tri(len(sizes) + 1, len(sizes), -1) @ sizes)


def _inverse_spline(z: Array, outputs: Array) -> Array:
    """Of one feature. `outputs` has the network's shift, log scale, widths, heights and slopes, by (output, event)."""
    count, events = (len(outputs) - 1) // 3, np.arange(len(z))
    across, up = _knots(outputs[2 : 2 + count]), _knots(outputs[2 + count : 2 + 2 * count])
    slopes = np.pad(outputs[2 + 2 * count :], ((1, 1), (0, 0)), constant_values=UNIT_SLOPE)
    inside = np.clip(z, -BOUND, BOUND) + BOUND
    piece = np.sum(up[1:-1] <= inside, axis=0)
    (left, right), (low, high), ends = (table[[piece, piece + 1], events] for table in (across, up, slopes))
    first, second = SMALLEST + np.logaddexp(0, ends.astype(float))
    slope, rise = (high - low) / (right - left), np.clip((inside - low) / (high - low), 0, 1)
    bend = rise * (first + second - 2 * slope)
    a, b, c = slope - first + bend, first - bend, slope * rise
    theta = 2 * c / (b + np.sqrt(np.maximum(b**2 + 4 * a * c, 0)))
    return np.asarray((z - inside + left + theta * (right - left) - outputs[0]) * np.exp(-outputs[1]))


def _invert(layer: Layer, values: Array) -> None:
    """In place, on values by (M and features, event). A feature's spline depends only on those before it."""
    size = len(layer.biases[-1]) // (len(values) - 1)
    for axis in range(1, len(values)):
        hidden, rows = values, slice((axis - 1) * size, axis * size)
        for weights, biases in zip(layer.weights[:-1], layer.biases[:-1], strict=True):
            hidden = weights @ hidden + biases[:, None]
            hidden *= 1 / (1 + np.exp(np.minimum(-hidden, 60)))
        values[axis] = _inverse_spline(values[axis], layer.weights[-1][rows] @ hidden + layer.biases[-1][rows, None])


def features_at(flow: Flow, latents: Points) -> Array:
    """The x that have these latents at these M. The ensemble has no closed inverse, so its members take turns."""
    condition, marginals = flow.preprocessing.condition, flow.preprocessing.marginals
    m = condition(np.clip(latents.m, condition.knots[0], condition.knots[-1]))
    values = np.vstack([m, latents.x.T]).astype(np.float32)
    for first, member in enumerate(flow.members):
        turn = values[:, first :: len(flow.members)]
        for start in range(0, turn.shape[1], BLOCK):
            block = turn[:, start : start + BLOCK].copy()
            for layer in reversed(member.layers):
                _invert(layer, block)
            turn[:, start : start + BLOCK] = block
    columns = [Marginal(one.levels, one.knots)(row) for one, row in zip(marginals, values[1:], strict=True)]
    return np.stack(columns, axis=1).astype(np.float32)
