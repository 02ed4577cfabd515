"""The significance found against the significance injected."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from conrad_coffea.config.settings import Config
from conrad_coffea.report.study_sic import Band
from conrad_coffea.report.style import render, stamp, styled, text

__all__ = ["Response", "injection_figure", "plot_injection"]


@dataclass(frozen=True)
class Response:
    figure: str
    template: str
    injected: Sequence[float]
    found: Band


def plot_injection(responses: Sequence[Response], *, ax: Axes) -> Axes:
    figures = list(dict.fromkeys(response.figure for response in responses))
    for response in responses:
        median, low, high = response.found
        colour = f"C{figures.index(response.figure)}"
        line = "o--" if response.template == "ideal" else "o-"
        ax.plot(response.injected, median, line, color=colour, label=f"{response.figure}, {response.template} template")
        ax.fill_between(response.injected, low, high, color=colour, alpha=0.13, linewidth=0)
    ax.axhline(5, color="grey", linewidth=0.8)
    ax.axline((0, 0), slope=1, color="grey", linestyle=":", label="No cut")
    ax.set(xlabel="Injected S/√B in the tested events", ylabel="Significance found")
    return ax


def injection_figure(config: Config, panels: Mapping[str, Sequence[Response]]) -> dict[str, bytes]:
    with styled(config.plots):
        figure = Figure((6 * len(panels), 5), layout="constrained")
        (axes,) = figure.subplots(1, len(panels), squeeze=False)
        for ax, (title, responses) in zip(axes, panels.items(), strict=True):
            plot_injection(responses, ax=ax).legend(handlelength=3.5, title=text(title), loc="upper left")
        stamp(axes[0], config, right=axes[-1])
        return render(figure)
