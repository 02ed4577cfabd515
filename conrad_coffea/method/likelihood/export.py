"""A candidate's likelihood as a pyhf workspace and as a Combine datacard, with a channel for each count."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.core.names import identifier
from conrad_coffea.method.likelihood.cards import RESERVED_NAMES, RULE, aligned, header, number, widening_hint
from conrad_coffea.method.likelihood.fit import BinnedFit, fit_binned, fit_null, strength_error
from conrad_coffea.method.likelihood.interpolation import parts_needed
from conrad_coffea.method.likelihood.model import STRENGTH, BinnedModel, Kind

__all__ = ["Exported"]

PROCESSES = ("signal", "background", "migrated", "unsimulated", "pedestal")
"""In the order of their numbers in a datacard, where 0 is the signal."""
NEGLIGIBLE = 1e-5
WIDEST_PULL = 25.0
INSIDE = 0.02
"""How far inside its bounds a parameter starts. Minuit sees no gradient in one that starts on a bound."""


@dataclass(frozen=True)
class Setting:
    """Of a parameter in the exported fit."""

    start: float
    low: float
    high: float

    @classmethod
    def near(cls, start: float, low: float, high: float) -> "Setting":
        return cls(float(np.clip(start, low + INSIDE, high - INSIDE)), float(low), float(high))


@dataclass(frozen=True, kw_only=True)
class Sample:
    """One process in one count."""

    process: str
    rate: float
    factors: list[str]
    log_normals: dict[str, float]
    """By parameter, the change of the rate's logarithm at +1σ."""
    has_constrained_factor: bool = False
    """Whether its one factor has a unit normal prior."""


@dataclass(frozen=True)
class Count:
    observed: float
    samples: list[Sample]


@dataclass(frozen=True)
class Exported:
    """A model with one candidate, in the form of one channel. Its parameters start at the best fit."""

    model: BinnedModel
    label: str = ""
    """Ends the names of the parameters that are not shared with other searches."""

    @cached_property
    def _fit(self) -> BinnedFit:
        return fit_binned(self.model, None)

    def _labelled(self, name: str) -> str:
        return f"{name}_{identifier(self.label)}" if self.label else name

    @cached_property
    def _names(self) -> list[str]:
        """Of the model's parameters. A variation gets an ending if its name means something else in the files."""
        parameters = self.model.parameters
        names = [parameter.name if parameter.shared else self._labelled(parameter.name) for parameter in parameters]
        unshared = [name for name, parameter in zip(names, parameters, strict=True) if not parameter.shared]
        taken = {*RESERVED_NAMES, *unshared, *self._gammas.values()}
        for index, parameter in enumerate(parameters[:STRENGTH]):
            if parameter.shared and parameter.name in taken:
                names[index] = _unused(f"{parameter.name}_variation", {*taken, *names})
        return names

    @cached_property
    def _parts(self) -> list[list[str]]:
        """For each parameter, the names of its equal parts. Only a log-normal that is too wide for pyhf has several."""
        model = self.model
        all_slopes = [model.slopes, model.signal.slopes, *(process.slopes for process in model.others)]
        filled_bins = list(self._gammas)
        largest_slopes = np.max([np.abs(slopes[0, filled_bins]).max(axis=0, initial=0) for slopes in all_slopes], 0)
        taken = {*self._names, *self._gammas.values()}
        parts = []
        for name, parameter, slope in zip(self._names, model.parameters, largest_slopes, strict=True):
            part_count = parts_needed(slope) if parameter.kind is Kind.NORMAL else 1
            further_names = [_unused(f"{name}_part{index}", taken) for index in range(2, part_count + 1)]
            parts.append([name, *further_names])
        return parts

    def _acting(self, slopes: Array, kind: Kind) -> dict[str, float]:
        """The parameters of this kind that have a slope, by name."""
        return {
            name: slope / math.sqrt(len(parts))
            for parts, parameter, slope in zip(self._parts, self.model.parameters, slopes.tolist(), strict=True)
            if parameter.kind is kind and abs(slope) > NEGLIGIBLE
            for name in parts
        }

    def _gamma_unit(self, index: int) -> float:
        """In units of the pooled counts, a bin's γ is near one with or without a signal."""
        model = self.model
        return float((model.data[0, index] + model.control[0, index] + 1) / (1 + model.exposure[0, index]))

    def _data_count(self, index: int, gamma: str) -> Count:
        model = self.model
        background = Sample(
            process="background",
            rate=self._gamma_unit(index) * math.exp(model.offset[0, index]),
            factors=[gamma, *self._acting(model.slopes[0, index], Kind.TRANSFER)],
            log_normals=self._acting(model.slopes[0, index], Kind.NORMAL),
        )
        added = [
            Sample(
                process=process.name,
                rate=float(process.rates[0, index]),
                factors=[self._names[process.factors[index]]],
                log_normals=self._acting(process.slopes[0, index], Kind.NORMAL),
                has_constrained_factor=model.parameters[process.factors[index]].kind is Kind.HALF_NORMAL,
            )
            for process in (model.signal, *model.others)
            if abs(process.rates[0, index]) > 1e-9
        ]
        return Count(float(model.data[0, index]), [*added, background])

    def _control_count(self, index: int, gamma: str) -> Count:
        rate = self._gamma_unit(index) * float(self.model.exposure[0, index])
        samples = [Sample(process="background", rate=rate, factors=[gamma], log_normals={})]
        pedestal = float(self.model.pedestal[0, index])
        if pedestal > 1e-9:
            samples.append(Sample(process="pedestal", rate=pedestal, factors=[], log_normals={}))
        return Count(float(self.model.control[0, index]), samples)

    @cached_property
    def _gammas(self) -> dict[int, str]:
        """By each bin that holds anything, the name of its γ."""
        model = self.model
        filled = np.flatnonzero(model.data[0] + model.control[0] + np.abs(model.signal.rates[0]) > NEGLIGIBLE)
        return {index: self._labelled(f"gamma_{model.bin_names[index]}") for index in filled.tolist()}

    @cached_property
    def _counts(self) -> dict[str, Count]:
        counts = {}
        for index, gamma in self._gammas.items():
            counts[f"data_{self.model.bin_names[index]}"] = self._data_count(index, gamma)
            counts[f"control_{self.model.bin_names[index]}"] = self._control_count(index, gamma)
        return counts

    def _setting(self, kind: Kind, best: float) -> Setting:
        if kind is Kind.STRENGTH:
            return Setting.near(best, 0, 2 * best + 10 * strength_error(self.model, self._fit)[0] + 20)
        if kind is Kind.TRANSFER:
            return Setting.near(math.exp(best), math.exp(best) / 100, math.exp(best) * 100)
        return Setting.near(best, max(kind.lower, -WIDEST_PULL), min(kind.upper, WIDEST_PULL))

    @cached_property
    def _settings(self) -> dict[str, Setting]:
        """Of the parameters that act on any sample, with μ first."""
        model = self.model
        samples = [sample for count in self._counts.values() for sample in count.samples]
        used = {name for sample in samples for name in (*sample.factors, *sample.log_normals)}
        best = self._fit.parameters[0].copy()
        # From there, another fitter too finds the higher of the two maxima that the fit without a signal can have.
        best[model.growth_parameters] = fit_null(model).parameters[0, model.growth_parameters]
        settings = {self._names[STRENGTH]: self._setting(Kind.STRENGTH, float(best[STRENGTH]))}
        for parts, parameter, value in zip(self._parts, model.parameters, best.tolist(), strict=True):
            if used.issuperset(parts):
                settings |= dict.fromkeys(parts, self._setting(parameter.kind, value / math.sqrt(len(parts))))
        for index, gamma in self._gammas.items():
            exposure = model.exposure[0, index]
            events = (self._fit.control[0, index] - model.pedestal[0, index]) / exposure
            settings[gamma] = Setting.near(events / self._gamma_unit(index), 1e-10, 10 + 10 / exposure)
        return settings

    def workspace(self) -> dict[str, Any]:
        parameters = [
            {"name": name, "inits": [setting.start], "bounds": [[setting.low, setting.high]]}
            for name, setting in self._settings.items()
        ]
        counts = self._counts.items()
        return {
            "version": "1.0.0",
            "channels": [{"name": name, "samples": list(map(_pyhf_sample, count.samples))} for name, count in counts],
            "observations": [{"name": name, "data": [count.observed]} for name, count in counts],
            "measurements": [{"name": "excess", "config": {"poi": self._names[STRENGTH], "parameters": parameters}}],
        }

    def datacard(self) -> str:
        columns = [(name, sample) for name, count in self._counts.items() for sample in count.samples]
        table = [
            ["bin", *(name for name, _ in columns)],
            ["process", *(sample.process for _, sample in columns)],
            ["process", *(str(PROCESSES.index(sample.process)) for _, sample in columns)],
            ["rate", *(number(sample.rate) for _, sample in columns)],
        ]
        log_normals = [name for name in self._settings if any(name in sample.log_normals for _, sample in columns)]
        for name in log_normals:
            slopes = [sample.log_normals.get(name, 0.0) for _, sample in columns]
            table.append([f"{name} lnN", *(number(math.exp(slope)) if slope else "-" for slope in slopes)])
        rows = aligned(table)

        ranges = {name: f"[{setting.low:.6g},{setting.high:.6g}]" for name, setting in self._settings.items()}
        rate_parameters = [
            f"{name} rateParam {count} {sample.process} {number(self._settings[name].start)} {ranges[name]}"
            for count, sample in columns
            for name in sample.factors
            if sample.process != "signal"
        ]
        constrained = dict.fromkeys(sample.factors[0] for _, sample in columns if sample.has_constrained_factor)
        observed = [number(count.observed) for count in self._counts.values()]
        largest_strength = self._settings[self._names[STRENGTH]].high
        lines = [
            "# r is the signal in the tail, in events. Each data_ bin has a control_ bin that measures its background.",
            f"# The default range of r may be too narrow: pass --rMin 0 --rMax {largest_strength:.3g} to combine.",
            *widening_hint(log_normals, WIDEST_PULL),
            *header(len(self._counts)),
            *aligned([["bin", *self._counts], ["observation", *observed]]),
            RULE,
            *rows[:4],
            RULE,
            *rows[4:],
            *rate_parameters,
            *(f"{name} param 0 1 {ranges[name]}" for name in constrained),
        ]
        return "\n".join(lines) + "\n"


def _unused(name: str, taken: set[str]) -> str:
    """The name, with as many underscores after it as it takes to be new."""
    while name in taken:
        name += "_"
    return name


def _pyhf_sample(sample: Sample) -> dict[str, Any]:
    if sample.has_constrained_factor:
        # HistFactory has no constrained norm factor. A shape that starts from nothing is one.
        sides = {"hi_data": [sample.rate], "lo_data": [-sample.rate]}
        modifier = {"name": sample.factors[0], "type": "histosys", "data": sides}
        return {"name": sample.process, "data": [0.0], "modifiers": [modifier]}
    modifiers: list[dict[str, Any]] = [{"name": name, "type": "normfactor", "data": None} for name in sample.factors]
    modifiers += [
        {"name": name, "type": "normsys", "data": {"hi": math.exp(slope), "lo": math.exp(-slope)}}
        for name, slope in sample.log_normals.items()
    ]
    return {"name": sample.process, "data": [sample.rate], "modifiers": modifiers}
