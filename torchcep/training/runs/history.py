"""A run's loss and validation errors, epoch by epoch."""

import csv
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..._files.paths import read_text, write_text
from ...analysis.plots import new_figure, save_figure
from .. import processes
from .run_folder import HISTORY, HISTORY_PLOT

_COLUMNS = ("epoch", "step", "loss", "validation_errors")


class History:
    """One table through any number of resumptions. Lightning's CSVLogger would start anew."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / HISTORY

    def _rows(self) -> list[dict[str, Any]]:
        return list(csv.DictReader(io.StringIO(read_text(self._path)))) if self._path.is_file() else []

    def add(self, metrics: Mapping[str, float], step: int) -> None:
        """It replaces the rows from this epoch on, which a run that was killed may have left."""
        if processes.rank() > 0:
            return
        table = csv.DictWriter(text := io.StringIO(), _COLUMNS, lineterminator="\n")
        table.writeheader()
        table.writerows(row for row in self._rows() if int(row["epoch"]) < metrics["epoch"])
        table.writerow({**metrics, "step": step})
        write_text(self._path, text.getvalue())

    def draw(self) -> None:
        if not (rows := self._rows()):
            return
        figure, (axes,) = new_figure(1, 2, 9, 3)
        panels = ("loss", 1, "Training loss"), ("validation_errors", 100, "Validation errors, %")
        for axis, (column, scale, title) in zip(axes, panels, strict=True):
            axis.plot([int(row["epoch"]) for row in rows], [scale * float(row[column]) for row in rows], ".-")
            axis.set(title=title, xlabel="epoch")
            axis.locator_params(axis="x", integer=True)
            axis.grid(alpha=0.3)
        axes[1].set_ylim(bottom=0)
        save_figure(figure, self._path.with_name(HISTORY_PLOT))
