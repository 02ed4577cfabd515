"""A candidate's likelihood as a pyhf workspace and as a Combine datacard, with a channel for each count."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from conrad_coffea.significance.old.binned import STRENGTH, BinnedModel, fit_binned
from conrad_coffea.method.likelihood.cards import RULE, aligned, number

__all__ = ["Exported", "ParameterNames"]

POI = "mu"
PROCESSES = ("signal", "background", "migrated", "unsimulated", "pedestal")
NEGLIGIBLE, INSIDE = 1e-5, 0.02
WIDEST_PULL = 25.0


@dataclass(frozen=True)
class ParameterNames:
    bins: Sequence[str]
    theta: Sequence[str]
    """Those that start with `transfer` have so wide a prior that they are written as free factors."""
    channels: Sequence[str]
    """What ends the names of each one's η, φ and ν."""
    run: str
    """What ends the names of the γ."""


@dataclass(frozen=True)
class Term:
    process: str
    rate: float
    factors: list[str] = field(default_factory=list)
    log_normals: dict[str, float] = field(default_factory=dict)
    """The change of the rate's logarithm at +1σ."""


class Exported:
    """Of the model's first candidate. Its parameters start at the best fit, and μ counts `unit` events."""

    def __init__(self, model: BinnedModel, labels: ParameterNames, unit: float = 1.0) -> None:
        self.model, self.labels, self.unit = model[:1], labels, unit
        self.fit = fit_binned(self.model, None)
        self.starts: dict[str, float] = {}
        self.ranges: dict[str, tuple[float, float]] = {}
        self._declare()
        self.counts: dict[str, tuple[float, list[Term]]] = {}
        for at, name in enumerate(labels.bins):
            if model.data[0, at] + model.control[0, at] + abs(model.signal[0, at]) > NEGLIGIBLE:
                self.counts |= dict(zip((f"data_{name}", f"control_{name}"), self._bin(at), strict=True))
        used = {
            name for _, terms in self.counts.values() for term in terms for name in (*term.factors, *term.log_normals)
        }
        self.starts = {name: start for name, start in self.starts.items() if name in used | {POI}}

    def _add(self, name: str, start: float, low: float, high: float) -> None:
        # Minuit sees no gradient in a parameter that starts on its bound.
        self.starts[name] = float(np.clip(start, low + INSIDE, high - INSIDE))
        self.ranges[name] = float(low), float(high)

    def _declare(self) -> None:
        (best,), (theta, eta, phi, nu) = self.fit.parameters, self.model.places
        error = math.sqrt(abs(self.fit.variances(self.model)[0, STRENGTH, STRENGTH]))
        self._add(POI, best[STRENGTH] / self.unit, 0, (2 * best[STRENGTH] + 10 * error + 20) / self.unit)
        for name, value, shifts in zip(self.labels.theta, best[theta], self.model.shifts[0].T, strict=True):
            if name.startswith("transfer"):
                self._add(name, factor := math.exp(value * shifts.max()), factor / 100, factor * 100)
            else:
                self._add(name, value, -WIDEST_PULL, WIDEST_PULL)
        for end, *values in zip(self.labels.channels, best[eta], best[phi], best[nu], strict=True):
            self._add(f"growth{end}", values[0], -WIDEST_PULL, WIDEST_PULL)
            self._add(f"migration{end}", values[1], 0, WIDEST_PULL)
            self._add(f"unsimulated{end}", values[2], 0, 1)

    def _bin(self, at: int) -> Iterator[tuple[float, list[Term]]]:
        """The data's count, and the control's."""
        model, labels = self.model, self.labels
        gamma = f"gamma_{labels.bins[at]}{labels.run}"
        exposure, pedestal = float(model.exposure[0, at]), float(model.pedestal[0, at])
        # With the pooled counts as its unit, γ is near one with or without a signal.
        scale = float(model.data[0, at] + model.control[0, at] + 1) / (1 + exposure)
        self._add(gamma, (self.fit.control[0, at] - pedestal) / exposure / scale, 1e-10, 10 + 10 / exposure)

        def named(shifts: Any) -> dict[str, float]:
            return {name: float(one) for name, one in zip(labels.theta, shifts, strict=False) if abs(one) > NEGLIGIBLE}

        shifts = named(model.shifts[0, at])
        free = [name for name in shifts if name.startswith("transfer")]
        terms = [
            Term("signal", float(model.signal[0, at]) * self.unit, [POI], named(model.signal_shifts[0, at])),
            Term(
                "background",
                scale * math.exp(model.offset[0, at]),
                [gamma, *free],
                {name: shifts[name] for name in shifts if name not in free},
            ),
        ]
        for channel, end in enumerate(labels.channels):
            growth = {f"growth{end}": float(one) for one in [model.growth[0, at, channel]] if one}
            terms.append(Term("migrated", float(model.migrated[0, at, channel]), [f"migration{end}"]))
            terms.append(Term("unsimulated", float(model.unsimulated[0, at, channel]), [f"unsimulated{end}"], growth))
        in_control = [Term("background", scale * exposure, [gamma]), Term("pedestal", pedestal)]
        for count, own in ((model.data, terms), (model.control, in_control)):
            yield float(count[0, at]), [one for one in own if one.process == "background" or abs(one.rate) > 1e-9]

    @staticmethod
    def _sample(term: Term) -> dict[str, Any]:
        if term.process == "migrated":
            # HistFactory has no constrained norm factor. A shape that starts from nothing is one.
            sides = {"hi_data": [term.rate], "lo_data": [-term.rate]}
            return {
                "name": term.process,
                "data": [0.0],
                "modifiers": [{"name": term.factors[0], "type": "histosys", "data": sides}],
            }
        modifiers: list[dict[str, Any]] = [{"name": name, "type": "normfactor", "data": None} for name in term.factors]
        modifiers += [
            {"name": name, "type": "normsys", "data": {"hi": math.exp(shift), "lo": math.exp(-shift)}}
            for name, shift in term.log_normals.items()
        ]
        return {"name": term.process, "data": [term.rate], "modifiers": modifiers}

    def workspace(self) -> dict[str, Any]:
        parameters = [
            {"name": name, "inits": [start], "bounds": [list(self.ranges[name])]} for name, start in self.starts.items()
        ]
        return {
            "version": "1.0.0",
            "channels": [
                {"name": name, "samples": list(map(self._sample, terms))} for name, (_, terms) in self.counts.items()
            ],
            "observations": [{"name": name, "data": [count]} for name, (count, _) in self.counts.items()],
            "measurements": [{"name": "excess", "config": {"poi": POI, "parameters": parameters}}],
        }

    def datacard(self) -> str:
        columns = [(name, term) for name, (_, terms) in self.counts.items() for term in terms]
        table = [
            ["bin", *(name for name, _ in columns)],
            ["process", *(term.process for _, term in columns)],
            ["process", *(str(PROCESSES.index(term.process)) for _, term in columns)],
            ["rate", *(number(term.rate) for _, term in columns)],
        ]
        for name in self.starts:
            if any(shifts := [term.log_normals.get(name, 0.0) for _, term in columns]):
                table.append([f"{name} lnN", *(number(math.exp(one)) if one else "-" for one in shifts)])
        rows, ranges = aligned(table), {name: "[{:.6g},{:.6g}]".format(*ends) for name, ends in self.ranges.items()}
        lines = [
            "# r is the signal in the tail, in events. Each data_ bin has a control_ bin that measures its background.",
            f"# The default range of r may be too narrow: pass --rMin 0 --rMax {self.ranges[POI][1]:.3g} to combine.",
            f"imax {len(self.counts)}",
            "jmax *",
            "kmax *",
            RULE,
            *aligned([["bin", *self.counts], ["observation", *(number(count) for count, _ in self.counts.values())]]),
            RULE,
            *rows[:4],
            RULE,
            *rows[4:],
            *(
                f"{name} rateParam {count} {term.process} {number(self.starts[name])} {ranges[name]}"
                for count, term in columns
                for name in term.factors
                if name != POI
            ),
            *dict.fromkeys(
                f"{term.factors[0]} param 0 1 {ranges[term.factors[0]]}"
                for _, term in columns
                if term.process == "migrated"
            ),
        ]
        return "\n".join(lines) + "\n"
