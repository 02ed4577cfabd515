"""The files of a command: histograms, statistical models, plots and the report."""

from conrad_coffea.config.loading import dump_config
from conrad_coffea.config.settings import Config
from conrad_coffea.core import archive
from conrad_coffea.core.errors import InputError
from conrad_coffea.core.names import folder_name
from conrad_coffea.execution.work import Work
from conrad_coffea.formats.frozen import FROZEN_FILE, dump_frozen
from conrad_coffea.formats.result import RESULT_FILE
from conrad_coffea.method.abcd.datacard import datacard
from conrad_coffea.method.abcd.workspace import workspace
from conrad_coffea.method.confirmation import freeze
from conrad_coffea.method.excess.outcome import Outcome
from conrad_coffea.method.likelihood.export import Exported
from conrad_coffea.output.folder import Output
from conrad_coffea.output.histograms.files import write_histograms
from conrad_coffea.output.histograms.regions import EventCounts
from conrad_coffea.output.result import Result, in_folder
from conrad_coffea.output.working_points import counting
from conrad_coffea.report.plot_data import PlotData

__all__ = ["FIXED_FILES", "save", "save_abcd", "save_excess", "save_numbers"]

CONFIG_FILE = "config.resolved.yaml"
REPORT_FILE = "report.html"
FIXED_FILES = [CONFIG_FILE, REPORT_FILE, "histograms.json", "histograms.root"]


def save_abcd(output: Output, counts: EventCounts, config: Config) -> list[str]:
    """Write a workspace and a datacard for each working point and signal, and return why any is missing."""
    has_yields = counts.has("data") and counts.has("control")
    if not has_yields or counts.model.cuts.blind or counts.reprocessed:
        return []
    inputs_by_point = {fpr: counting(counts, fpr) for fpr in config.working_points}
    # Runs that are combined must not share parameters by accident.
    label = config.name or archive.digest([inputs.data.values for inputs in inputs_by_point.values()])[:8]
    notes = []
    for fpr, inputs in inputs_by_point.items():
        for signal in [None, *counts.signals(fpr)]:
            name = f"fpr{fpr!r}_{folder_name(signal.name)}" if signal else f"fpr{fpr!r}"
            try:
                for_pyhf = workspace(inputs, signal, label=label)
                for_combine = datacard(inputs, signal, label=label)
            except InputError as error:
                notes.append(f"There is no workspace or datacard for {name}: {error}")
            else:
                output.write(f"statistics/workspace_{name}.json", archive.to_json(for_pyhf))
                output.write(f"statistics/datacard_{name}.txt", for_combine)
    return notes


def save_excess(output: Output, outcome: Outcome, config: Config) -> None:
    """Write the leading candidate's likelihood for pyhf and Combine, and its bins for `conrad confirm`."""
    if outcome.leading and outcome.leading.region:
        leading = outcome.candidates[0]
        label = config.name or "run" + archive.digest(leading.model.data)[:8]
        exported = Exported(leading.exported.as_one_channel(), label=label)
        output.write("statistics/excess.json", archive.to_json(exported.workspace()))
        output.write("statistics/excess.txt", exported.datacard())
        output.write(FROZEN_FILE, dump_frozen(freeze(leading, outcome.leading.region.cuts)))


def save_numbers(output: Output, plot_data: PlotData) -> None:
    write_histograms(output, plot_data)
    output.write(CONFIG_FILE, dump_config(plot_data.result.config))
    output.write(RESULT_FILE, archive.to_json(plot_data.result))


def _draw(plot_data: PlotData, name: str) -> dict[str, bytes]:
    from conrad_coffea.report.figures import draw  # Only a process that draws pays for matplotlib.

    return draw(plot_data, name)


def save(output: Output, plot_data: PlotData, work: Work) -> Result:
    """Write the plots, the report and the numbers. result.json comes last, and marks the folder as complete."""
    from conrad_coffea.report.page import html

    names = plot_data.figure_names() if plot_data.result.config.plots.draw else []
    drawn = work.map(_draw, plot_data, names, "Drawing plots", keep=False)
    pictures = {}
    for files, name in zip(drawn, names, strict=True):
        pictures[name] = files["png"]
        for suffix, content in files.items():
            output.write(f"plots/{name}.{suffix}", content)
    output.write(REPORT_FILE, html(plot_data.result, pictures))
    save_numbers(output, plot_data)
    return in_folder(plot_data.result, output.folder)
