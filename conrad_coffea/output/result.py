"""The result as users hold it: the content of result.json, tied to the folder that has its histograms."""

from __future__ import annotations

from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Self

from conrad_coffea.core import archive
from conrad_coffea.core.errors import InputError
from conrad_coffea.formats import result as stored

if TYPE_CHECKING:
    from conrad_coffea.report.plot_data import PlotData
    from conrad_coffea.report.single import Axes

__all__ = ["Result", "in_folder"]


class Result(stored.Record):
    """What a search found. A notebook shows it as a table, and `plot` draws its plots one by one."""

    # This is no field of the dataclass, so it is neither stored nor compared.
    _folder: Path | None = None

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Read a result from a run's folder, or from its result.json."""
        result = super().load(path)
        path = Path(path).expanduser().absolute()
        result._folder = path if path.is_dir() else path.parent
        return result

    def plot_names(self) -> list[str]:
        """What `plot` can draw: a name for each panel of the report's figures."""
        from conrad_coffea.report.single import panel_names  # Matplotlib is slow to import.

        return panel_names(self._plot_data())

    def plot(self, name: str, ax: Axes | None = None) -> Axes:
        """Draw one panel on `ax`, or on a new pyplot figure. The run's folder must still hold this result."""
        from conrad_coffea.report.single import draw_panel

        return draw_panel(self._plot_data(), name, ax)

    def _plot_data(self) -> PlotData:
        from conrad_coffea.output.histograms.files import read_histograms

        folder = self._folder
        if folder is None:
            raise InputError("This result was made or changed by hand, so it has no plots. Use Result.load(folder).")
        if not (folder / stored.RESULT_FILE).is_file():
            raise InputError(
                f"{folder} no longer holds this run, whose histograms the plots need. If it was moved, use "
                "Result.load on the new folder. Otherwise repeat the run."
            )
        # They are compared as JSON, since an undefined number does not equal itself.
        if archive.to_plain(stored.Record.load(folder)) != archive.to_plain(self):
            raise InputError(
                f"{folder} was overwritten by another run, so this result's histograms are gone. Use Result.load for "
                "the new result, or repeat this run into a folder of its own."
            )
        return read_histograms(folder, self)

    def __repr__(self) -> str:
        return f"<Result of conrad {self.command}: {self.verdict}>"

    def _repr_html_(self) -> str:
        from conrad_coffea.report.page import notebook_html

        return notebook_html(self)


def in_folder(content: stored.Record, folder: Path) -> Result:
    """A record as a `Result` whose histograms are in that folder."""
    result = Result(**{field.name: getattr(content, field.name) for field in fields(content)})
    result._folder = folder
    return result
