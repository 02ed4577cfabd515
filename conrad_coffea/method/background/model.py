"""The background: the events of the control and the simulation, moved and weighted as the nuisance parameters say."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.background.moves import FeatureScale, measure_scale
from conrad_coffea.method.background.nuisances import Change, Inflow, Move, Nuisance, Rate, list_nuisances
from conrad_coffea.method.background.spectrum import (
    Spectrum,
    count_spectrum,
    joined_bins,
    slice_distances,
    transfer_factors,
)
from conrad_coffea.method.background.weights import LocalWeights
from conrad_coffea.method.binning import Binning
from conrad_coffea.method.events import Channel, Events
from conrad_coffea.method.sample import Sample

__all__ = ["Background", "Place", "exactly_summable", "make_background"]

Place = Callable[[Array, Array], Array]
"""From M and x to whether each event lies inside."""

WEIGHT_STEP = 2.0**-24
"""Weights are rounded to multiples of this. Their sums are then exact, and do not depend on the chunks."""
LEAST_FACTOR = 0.02
"""A rate or an inflow leaves the weights positive."""


def exactly_summable(weights: Array) -> Array:
    steps = np.asarray(weights / WEIGHT_STEP)
    np.rint(steps, out=steps)
    steps *= WEIGHT_STEP
    return steps


@dataclass(frozen=True, kw_only=True)
class Background:
    """Of one channel."""

    channel: Channel
    binning: Binning
    scales: tuple[FeatureScale, ...]
    spectrum: Spectrum
    """Of the events outside the `masked` places."""
    shared_bins: Array
    """By fine bin of M, a label that is the same for bins which share a transfer factor."""
    distances: Array
    """By slice: 0 on average in the sideband, and 1 in the tail."""
    local_weights: LocalWeights
    """With the control scaled by `mean_transfer`."""
    mean_transfer: float
    threshold_shares: dict[Inflow, Array]
    """By slice, the share of the background that lies in the cell at each threshold."""
    nuisances: tuple[Nuisance, ...]
    parameters: Array
    """Of all nuisances, one after the other."""
    masked: tuple[Place, ...] = ()
    """Places whose events are left out, because they hold an excess."""
    held_transfer: Array | None = None
    """By slice, a factor on the control that takes the place of the one which fills the data. NaN leaves that one."""

    @cached_property
    def changes(self) -> tuple[Change, ...]:
        return tuple(dict.fromkeys(change for nuisance in self.nuisances for change in nuisance.amplitudes))

    @cached_property
    def parameter_ranges(self) -> list[slice]:
        """By nuisance, where its parameters are among all."""
        ends = np.cumsum([0, *(nuisance.parameter_count for nuisance in self.nuisances)])
        return list(map(slice, ends[:-1], ends[1:]))

    @cached_property
    def parameter_groups(self) -> Array:
        return np.array([nuisance.group for nuisance in self.nuisances for _ in range(nuisance.parameter_count)])

    @cached_property
    def loadings(self) -> Array:
        """The amplitude that one unit of each parameter gives, by (change, slice, parameter)."""
        loadings = np.zeros((len(self.changes), self.binning.slice_count, len(self.parameters)))
        for nuisance, parameters in zip(self.nuisances, self.parameter_ranges, strict=True):
            for change, amplitudes in nuisance.amplitudes.items():
                loadings[self.changes.index(change), :, parameters] = amplitudes
        return loadings

    @cached_property
    def sparse_loadings(self) -> csr_array:
        """The same by (parameter, change × slice)."""
        return csr_array(self.loadings.reshape(-1, len(self.parameters)).T)

    @cached_property
    def amplitudes(self) -> dict[Change, Array]:
        """What is applied to the events, by slice. It is zero for the changes that only act on counts."""
        amplitudes: dict[Change, Array] = {}
        for change, fitted in zip(self.changes, self.loadings @ self.parameters, strict=True):
            if isinstance(change, Move):
                amplitudes[change] = fitted
            elif isinstance(change, Inflow | Rate):
                amplitudes[change] = np.maximum(fitted, LEAST_FACTOR - 1)
            else:
                amplitudes[change] = np.zeros_like(fitted)
        return amplitudes

    @cached_property
    def amplitude_table(self) -> Array:
        """The same by (change, slice)."""
        return np.array(list(self.amplitudes.values()))

    def rate(self, process: str) -> Array:
        """The factor on a simulated process, by slice."""
        return 1 + self.amplitudes.get(Rate(process), np.zeros(self.binning.slice_count))

    @cached_property
    def transfer(self) -> Array:
        """The factor on the control, by fine bin of M."""
        rates = [self.rate(process)[self.binning.slice_of_spectrum_bin] for process in self.channel.processes]
        factors = transfer_factors(self.spectrum, self.shared_bins, np.reshape(rates, self.spectrum.simulation.shape))
        if self.held_transfer is not None:
            held = self.held_transfer[self.binning.slice_of_spectrum_bin]
            factors = np.where(np.isnan(held), factors, held)
        # The last digits of the spectrum's sums depend on the chunks.
        return factors.astype(np.float32).astype(float)

    def inflow_factors(self, events: Events) -> Array | float:
        """What the cells at the thresholds gain, the rest of the slice gives up, since the data fix its total."""
        factors: Array | float = 1.0
        for inflow, shares in self.threshold_shares.items():
            slices = self.binning.slices(events.m)
            gains = self.amplitudes[inflow][slices]
            in_cell = self.scales[inflow.axis].is_in_cell_at(inflow.threshold, events.x[:, inflow.axis])
            factors = factors * (1 + gains * in_cell) / (1 + gains * shares[slices])
        return factors

    def factors(self, events: Events) -> Array:
        """By which the fit multiplies the weights of these events of the control or the simulation."""
        if events.role == "control":
            normalisations = self.transfer[self.binning.spectrum_bins(events.m)]
        else:
            normalisations = self.rate(events.name)[self.binning.slices(events.m)]
        return np.asarray(normalisations * self.inflow_factors(events))

    def weights(self, events: Events) -> Array:
        """Each event's weight in the fitted background. The data and signals keep theirs."""
        if events.role not in ("control", "background"):
            return events.weights
        return exactly_summable(events.weights * self.factors(events))

    def typical_weights(self, events: Events) -> Array:
        """What a background event would weigh at the place of each of these."""
        transfer = self.transfer[self.binning.spectrum_bins(events.m)]
        return np.asarray(self.local_weights.typical_weight(events.m, events.x) * transfer / self.mean_transfer)

    def displacements(self, events: Events, slices: Array, axis: int) -> Array:
        """How far the fit takes one feature of these background events: by eq. 1, and by any inflow."""
        scale = self.scales[axis]
        values = events.x[:, axis]
        shifts = self.amplitudes[Move(events.role, axis, "shift")][slices]
        stretches = self.amplitudes[Move(events.role, axis, "stretch")][slices]
        displacements = shifts + stretches * (values - scale.medians[slices])
        for threshold in scale.thresholds.tolist():
            widenings = self.amplitudes[Inflow(axis, threshold)][slices] * scale.is_in_cell_at(threshold, values)
            displacements += widenings * (values - scale.inner_edge(threshold))
        return np.asarray(displacements)

    def features(self, events: Events) -> Array:
        """The events' x in the fitted background, by (event, feature). The data and signals keep theirs."""
        if events.role not in ("control", "background") or not len(events):
            return events.x
        slices = self.binning.slices(events.m)
        moved = [
            scale.mover(events.x[:, axis], events.chances)(self.displacements(events, slices, axis))
            for axis, scale in enumerate(self.scales)
        ]
        return np.array(moved).T

    def at_threshold(self, events: Events, axis: int, threshold: float) -> Array:
        """The `features` that these events would have if they came from a threshold of one feature."""
        x = events.x.copy()
        x[:, axis] = threshold
        return self.features(replace(events, x=x))

    def is_kept(self, m: Array, x: Array) -> Array:
        kept = np.ones(len(m), bool)
        for place in self.masked:
            kept &= ~place(m, x)
        return kept

    def without(self, places: Sequence[Place]) -> "Background":
        """With these places left out, and the control normalised to the data outside them."""
        masked = replace(self, masked=tuple(places))
        spectrum = self.channel.total(partial(_count_kept_spectrum, masked))
        return replace(masked, spectrum=spectrum, shared_bins=joined_bins(spectrum, self.binning))


def _count_kept_spectrum(background: Background, events: Events) -> Spectrum:
    kept = events[background.is_kept(events.m, background.features(events))]
    return count_spectrum(background.channel, background.binning, kept)


def _threshold_shares(scales: Sequence[FeatureScale], binning: Binning, events: Events) -> dict[Inflow, Array]:
    slices = binning.slices(events.m)
    totals = np.bincount(slices, events.weights, binning.slice_count)
    shares = {}
    for axis, scale in enumerate(scales):
        for threshold in scale.thresholds.tolist():
            in_cell = scale.is_in_cell_at(threshold, events.x[:, axis])
            in_cell_totals = np.bincount(slices, events.weights * in_cell, binning.slice_count)
            shares[Inflow(axis, threshold)] = (in_cell_totals / np.where(totals > 0, totals, np.inf)).clip(0, 1)
    return shares


def _sideband_transfer(spectrum: Spectrum, binning: Binning) -> float:
    """The one factor on the control that fills the whole sideband, with the simulation at its nominal rates."""
    is_tail = binning.slice_of_spectrum_bin >= binning.first_tail_slice
    by_bin = transfer_factors(spectrum, is_tail.astype(int), np.ones_like(spectrum.simulation))
    return float(np.float32(by_bin[0]))


def make_background(channel: Channel, sample: Sample, binning: Binning) -> Background:
    """With every nuisance parameter at zero."""
    spectrum = channel.total(partial(count_spectrum, channel, binning))
    # The control has a tail in a blind search too. Single precision drops the digits that depend on the chunks.
    yields = np.bincount(binning.slice_of_spectrum_bin, spectrum.control).astype(np.float32).astype(float)
    distances, tail_minus_sideband = slice_distances(yields, binning.first_tail_slice)

    events = sample.background
    slices = binning.slices(events.m)
    in_tail = events.m > binning.tail_cut
    scales = tuple(
        measure_scale(values, slices, binning.slice_count, in_tail, cell_edges)
        for values, cell_edges in zip(events.x.T, binning.cell_edges, strict=True)
    )
    nuisances = list_nuisances(channel, scales, distances, tail_minus_sideband)

    mean_transfer = _sideband_transfer(spectrum, binning)
    weights = np.append(mean_transfer * sample.control.weights, sample.simulation.weights)
    return Background(
        channel=channel,
        binning=binning,
        scales=scales,
        spectrum=spectrum,
        shared_bins=joined_bins(spectrum, binning),
        distances=distances,
        local_weights=LocalWeights.of(events.m, events.x, weights),
        mean_transfer=mean_transfer,
        threshold_shares=_threshold_shares(scales, binning, replace(events, weights=weights)),
        nuisances=tuple(nuisances),
        parameters=np.zeros(sum(nuisance.parameter_count for nuisance in nuisances)),
    )
