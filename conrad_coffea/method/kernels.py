"""The inner loops of scoring and counting, compiled by Numba.

They are written so that the compiler can vectorise over events. They allocate nothing, as that is slow to compile.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache

from conrad_coffea.core.arrays import Array

__all__ = [
    "BLOCK",
    "BOUND",
    "UNIT_SLOPE",
    "Packed",
    "compile_kernels",
    "compiled",
    "count_below",
    "pack",
    "sum_leaves",
    "transform",
]

BOUND = 5.0
"""The splines cover ±BOUND, and are the identity outside."""
SMALLEST = 1e-3
"""nflows' least bin width, bin height and derivative."""
UNIT_SLOPE = float(np.log(np.expm1(1 - SMALLEST)))
BLOCK, GROUP = 128, 8
LOWEST_BIT = np.array([max((byte & -byte).bit_length() - 1, 0) for byte in range(256)], np.uint64)
"""Its position within each byte."""

Packed = tuple[Array, Array, Array, Array]
Function = TypeVar("Function", bound=Callable[..., Any])
f32 = np.float32
OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract", "nnan", "nsz"},
    "no_cfunc_wrapper": True,
    "_nrt": False,
}


class OptionalCache(FunctionCache):
    """Machine code on disk only saves time, so a full disk or a damaged entry must not stop a run."""

    def load_overload(self, *arguments: Any) -> Any:
        with suppress(Exception):
            return super().load_overload(*arguments)
        # An index that cannot be read would never be written again.
        with suppress(OSError):
            self.flush()
        return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


def _inner(function: Function) -> Function:
    """For a function that only other kernels call."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **OPTIONS)(function))


def compiled(function: Function) -> Function:
    dispatcher = numba.njit(nogil=True, **OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # There is no folder in which to keep the machine code.
        dispatcher._cache = OptionalCache(function)
    return cast(Function, dispatcher)


@_inner
def _exp(x: Any) -> Any:
    """exp in float32, as a power of two times a Taylor series. The C library's would stop the vectorisation."""
    x = min(max(x, f32(-60)), f32(60))
    power = np.floor(x * f32(1.442695041) + f32(0.5))
    r = x - power * f32(0.693359375) + power * f32(2.12194440e-4)
    series = f32(1 / 6) + r * (f32(1 / 24) + r * (f32(1 / 120) + r * f32(1 / 720)))
    return (f32(1) + r * (f32(1) + r * (f32(0.5) + r * series))) * np.int32((np.int32(power) + 127) << 23).view(f32)


@_inner
def _linear(inputs: Array, weights: Array, sources: Array, counts: Array, biases: Array, outputs: Array) -> None:
    """A masked matrix product. BLAS would round each event differently according to its place in the block."""
    for unit in range(len(biases)):
        row = outputs[unit]
        for event in range(BLOCK):
            row[event] = biases[unit]
        for first in range(0, counts[unit], GROUP):
            w, s = weights[unit, first:], sources[unit, first:]
            w0, w1, w2, w3, w4, w5, w6, w7 = w[0], w[1], w[2], w[3], w[4], w[5], w[6], w[7]
            x0, x1, x2, x3 = inputs[s[0]], inputs[s[1]], inputs[s[2]], inputs[s[3]]
            x4, x5, x6, x7 = inputs[s[4]], inputs[s[5]], inputs[s[6]], inputs[s[7]]
            for event in range(BLOCK):
                half = row[event] + w0 * x0[event] + w1 * x1[event] + w2 * x2[event] + w3 * x3[event]
                row[event] = half + w4 * x4[event] + w5 * x5[event] + w6 * x6[event] + w7 * x7[event]


@_inner
def _silu(values: Array) -> None:
    for unit in range(len(values)):
        row = values[unit]
        for event in range(len(row)):
            row[event] /= f32(1) + _exp(-row[event])


@_inner
def _accumulate_exp(rows: Array) -> None:
    """Replace each row by the sum of the exponentials so far."""
    for index in range(len(rows)):
        row, before = rows[index], rows[index - 1]
        for event in range(len(row)):
            row[event] = _exp(row[event])
        for event in range(len(row) if index else 0):
            row[event] += before[event]


@_inner
def _spline(x: Array, outputs: Array, ends: Array, pieces: Array) -> None:
    """Shift, scale and bend one feature in place, by the rational-quadratic spline of arXiv:1906.04032.

    The rows of `outputs` are the shift, the log scale, and the raw widths, heights and derivatives. `ends` and
    `pieces` are room to work in.
    """
    knots, count = (len(outputs) - 1) // 3, len(x)
    widths, heights, slopes = outputs[2 : 2 + knots], outputs[2 + knots : 2 + 2 * knots], outputs[2 + 2 * knots :]
    _accumulate_exp(widths)
    _accumulate_exp(heights)
    bound, free, least = f32(BOUND), f32(2 * BOUND * (1 - SMALLEST * knots)), f32(2 * BOUND * SMALLEST)
    inside, across, up = ends[6], ends[7], ends[8]
    for event in range(count):
        x[event] = x[event] * _exp(outputs[1, event]) + outputs[0, event]
        inside[event] = min(max(x[event], -bound), bound) + bound
        across[event], up[event] = free / widths[-1, event], free / heights[-1, event]
        pieces[event] = 0
    for knot in range(knots - 1):
        row, offset = widths[knot], least * f32(knot + 1)
        for event in range(count):
            pieces[event] += row[event] * across[event] + offset <= inside[event]
    for event in range(count):
        piece = pieces[event]
        ends[0, event] = ends[2, event] = f32(0)
        ends[4, event] = ends[5, event] = f32(UNIT_SLOPE)
        ends[1, event], ends[3, event] = widths[piece, event], heights[piece, event]
        if piece > 0:
            ends[0, event], ends[2, event] = widths[piece - 1, event], heights[piece - 1, event]
            ends[4, event] = slopes[piece - 1, event]
        if piece < knots - 1:
            ends[5, event] = slopes[piece, event]
    for end in range(4, 6):
        row = ends[end]
        for event in range(count):
            # Softplus, with log(1 + e) as the series of 2·artanh(e / (2 + e)).
            small = _exp(-abs(row[event]))
            t = small / (f32(2) + small)
            u = t * t
            series = f32(1 / 3) + u * (f32(1 / 5) + u * (f32(1 / 7) + u * (f32(1 / 9) + u * f32(1 / 11))))
            row[event] = f32(SMALLEST) + max(row[event], f32(0)) + f32(2) * t * (f32(1) + u * series)
    for event in range(count):
        offset, first, second = least * f32(pieces[event]), ends[4, event], ends[5, event]
        width = (ends[1, event] - ends[0, event]) * across[event] + least
        height = (ends[3, event] - ends[2, event]) * up[event] + least
        theta = (inside[event] - ends[0, event] * across[event] - offset) / width
        slope, mixed = height / width, theta * (f32(1) - theta)
        rise = (slope * theta * theta + first * mixed) / (slope + (first + second - f32(2) * slope) * mixed)
        x[event] += ends[2, event] * up[event] + offset + height * rise - inside[event]


@compiled
def _transform(
    values: Array, first: Packed, second: Packed, last: Packed, room: tuple[Array, ...], pieces: Array
) -> None:
    block, hidden, deeper, outputs, ends = room
    size = len(outputs) // (len(values) - 1)
    for start in range(0, values.shape[1], BLOCK):
        for row in range(len(values)):
            for event in range(BLOCK):
                block[row, event] = values[row, start + event]
        _linear(block, *first, hidden)
        _silu(hidden)
        _linear(hidden, *second, deeper)
        _silu(deeper)
        _linear(deeper, *last, outputs)
        for row in range(1, len(values)):
            _spline(values[row, start : start + BLOCK], outputs[(row - 1) * size : row * size], ends, pieces)


def _aligned(rows: int) -> Array:
    """Room for a block whose rows start on cache lines, where they load twice as fast."""
    room = np.empty(rows * BLOCK + 16, f32)
    start = -room.ctypes.data % 64 // 4
    return room[start : start + rows * BLOCK].reshape(rows, BLOCK)


def transform(values: Array, first: Packed, second: Packed, last: Packed) -> None:
    """One flow layer, in place, on values by (M and features, event). The events must fill whole blocks."""
    room = tuple(map(_aligned, (len(values), len(first[3]), len(second[3]), len(last[3]), 9)))
    _transform(values, first, second, last, room, np.empty(BLOCK, np.int32))


def pack(weights: Array, biases: Array) -> Packed:
    """Each unit's unmasked weights first, with the inputs that they belong to, and how many they are."""
    padded = np.pad(weights.astype(f32), ((0, 0), (0, -weights.shape[1] % GROUP)))
    order = np.argsort(padded == 0, axis=1, kind="stable")
    sources = np.minimum(order, weights.shape[1] - 1)
    return np.take_along_axis(padded, order, axis=1), sources, np.count_nonzero(padded, axis=1), biases.astype(f32)


@compiled
def _count_below(edges: Array, values: Array, found: Array) -> None:
    for start in range(0, len(values) if len(edges) else 0, 1024):
        places, block, size = found[start : start + 1024], values[start : start + 1024], len(edges)
        while size > 0:
            half = max(size // 2, 1)
            for event in range(len(block)):
                places[event] += half * (edges[np.uint64(places[event] + half - 1)] < block[event])
            size -= half


def count_below(edges: Array, values: Array) -> Array:
    """`np.searchsorted(edges, values)` without branches, which random values would mispredict."""
    found = np.zeros(len(values), np.int64)
    # Each layout of the arrays would be compiled anew.
    _count_below(np.array(edges, float), np.require(values, float, ["C", "W"]), found)
    return found


@compiled
def _sum_leaves(bins: Array, remaining: Array, leaves: Array, lowest_bit: Array, bits: Array, total: Array) -> None:
    for event in range(len(bins)):
        row = remaining[0, bins[event, 0]]
        for tree in range(len(bits)):
            bits[tree] = row[tree]
        for feature in range(1, len(remaining)):
            row = remaining[feature, bins[event, feature]]
            for tree in range(len(bits)):
                bits[tree] &= row[tree]
        value = 0.0
        for tree in range(len(bits)):
            word, skipped = np.uint64(bits[tree]), np.uint64(0)
            while word and not word & np.uint64(255):
                word, skipped = word >> np.uint64(8), skipped + np.uint64(8)
            value += leaves[tree, skipped + lowest_bit[word & np.uint64(255)]]
        total[event] = value


def sum_leaves(bins: Array, remaining: Array, leaves: Array) -> Array:
    """Σ over trees of the first leaf that no feature rules out."""
    total = np.empty(len(bins))
    _sum_leaves(bins, remaining, leaves, LOWEST_BIT, np.empty(len(leaves), remaining.dtype), total)
    return total


def compile_kernels() -> None:
    """It takes seconds the first time. Other processes then find the machine code on disk."""
    count_below(np.zeros(1), np.zeros(1))
    network = pack(np.zeros((7, 2)), np.zeros(7))
    transform(np.zeros((2, 0), f32), network, network, network)
    sum_leaves(np.zeros((0, 1), np.uint8), np.zeros((1, 1, 1), np.uint8), np.zeros((1, 8)))
