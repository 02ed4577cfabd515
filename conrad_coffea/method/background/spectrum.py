"""For the search in the features the spectrum of M is free: the control is scaled to fill the data in each bin of M."""

from dataclasses import dataclass

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.binning import Binning
from conrad_coffea.method.events import Channel, Events
from conrad_coffea.method.kernels import count_below

__all__ = ["Spectrum", "count_spectrum", "joined_bins", "slice_distances", "transfer_factors"]

FEWEST_IN_A_SLICE = 25
"""Effective events of the control, and of the data less the simulation. With fewer, slices share a transfer factor."""
FEWEST_IN_A_BIN = 300
"""Within a slice. The noise of a transfer factor from so many events adds under 1% to the control's variance."""
LEAST_CONTROL_SHARE = 0.05
"""Of the data, where the simulation alone would exceed them."""


@dataclass(frozen=True)
class Spectrum:
    """Sums of the events' own weights, by fine bin of M."""

    data: Array
    control: Array
    control_squares: Array
    simulation: Array
    """By (process, bin)."""

    def __add__(self, other: "Spectrum") -> "Spectrum":
        return Spectrum(
            data=self.data + other.data,
            control=self.control + other.control,
            control_squares=self.control_squares + other.control_squares,
            simulation=self.simulation + other.simulation,
        )


def count_spectrum(channel: Channel, binning: Binning, events: Events) -> Spectrum:
    """Of one chunk."""
    bins = count_below(binning.spectrum_edges, events.m)
    bin_count = len(binning.spectrum_edges) + 1
    sums = np.bincount(bins, events.weights, bin_count)
    is_process = [events.role == "background" and events.name == process for process in channel.processes]
    return Spectrum(
        data=sums * (events.role == "data"),
        control=sums * (events.role == "control"),
        control_squares=np.bincount(bins, events.weights**2, bin_count) * (events.role == "control"),
        simulation=np.outer(is_process, sums),
    )


def _join(spectrum: Spectrum, units: list[Array], fewest: float) -> list[Array]:
    """Neighbouring units of bins, joined from the top down until each has enough events."""
    joined: list[Array] = []
    waiting = np.empty(0, int)
    for unit in reversed(units):
        waiting = np.append(unit, waiting)
        control = spectrum.control[waiting].sum()
        effective = control**2 / spectrum.control_squares[waiting].sum() if control > 0 else 0.0
        data = spectrum.data[waiting].sum()
        left = max(data - spectrum.simulation[:, waiting].sum(), LEAST_CONTROL_SHARE * data)
        if min(effective, left**2 / max(data, 1e-9)) >= fewest:
            joined.insert(0, waiting)
            waiting = np.empty(0, int)
    return [np.append(waiting, joined[0]), *joined[1:]] if joined else [waiting]


def joined_bins(spectrum: Spectrum, binning: Binning) -> Array:
    """By fine bin, a label that is the same for bins which share a transfer factor. None crosses the tail cut."""
    slice_of_bin = binning.slice_of_spectrum_bin
    slices = [np.flatnonzero(slice_of_bin == index) for index in range(binning.slice_count)]
    labels = np.zeros(len(slice_of_bin), int)
    for zone in (slices[: binning.first_tail_slice], slices[binning.first_tail_slice :]):
        for joined_slices in _join(spectrum, zone, FEWEST_IN_A_SLICE):
            for bins in _join(spectrum, list(joined_slices[:, None]), FEWEST_IN_A_BIN):
                labels[bins] = bins[0]
    return labels


def transfer_factors(spectrum: Spectrum, labels: Array, rates: Array) -> Array:
    """By fine bin, the factor with which the control fills what the simulation leaves of the data.

    `rates` multiply the simulation, by (process, bin). Where there are no data, as in a blind tail, the factor of the
    last bin with data goes on.
    """
    data = np.bincount(labels, spectrum.data)[labels]
    control = np.bincount(labels, spectrum.control)[labels]
    simulation = np.bincount(labels, np.sum(rates * spectrum.simulation, axis=0))[labels]
    left = np.maximum(data - simulation, LEAST_CONTROL_SHARE * data)
    measured = (data > 0) & (control > 0)
    if not measured.any():
        raise ArithmeticError("no range of the tail variable has both data and a positive sum of control weights")
    last_measured = np.maximum.accumulate(np.where(measured, np.arange(len(labels)), np.argmax(measured)))
    return np.asarray(left[last_measured] / control[last_measured])


def slice_distances(yields: Array, first_tail_slice: int) -> tuple[Array, Array]:
    """Each slice's distance from the sideband, and the weights that give a mean in the tail less that in the sideband.

    The distance grows as the logarithm of the share of events above the slice falls. It is 0 on average in the
    sideband and 1 in the tail. For an exponential spectrum it is linear in M, and for a power law in log M.
    """
    yields = np.maximum(yields, 1e-9 * yields.sum())
    depths = -np.log(np.cumsum(yields[::-1])[::-1] - yields / 2)
    in_tail = np.arange(len(yields)) >= first_tail_slice
    in_tail_mean = yields * in_tail / yields[in_tail].sum()
    in_sideband_mean = yields * ~in_tail / yields[~in_tail].sum()
    tail_minus_sideband = in_tail_mean - in_sideband_mean
    return (depths - in_sideband_mean @ depths) / (tail_minus_sideband @ depths), tail_minus_sideband
