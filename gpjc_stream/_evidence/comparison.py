"""The results of a sweep as a table, a CSV file and a page."""

from __future__ import annotations

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, NullFormatter

from gpjc_stream._evidence import figures, metrics
from gpjc_stream._evidence.drawing import new_figure, plane_tiles, tile_sheet
from gpjc_stream._evidence.page import Page
from gpjc_stream._evidence.sweep import RawImage, Trial
from gpjc_stream._files.export.stacks import display_window
from gpjc_stream._maths.model.encoding import Real
from gpjc_stream._maths.model.sampling import describe_sampling, find_lattice

CSV_VERSION = 1
COLUMNS = {
    "method": ("Method", ""),
    "factor": ("Factor", ".1f"),
    "nrmse_percent": ("NRMSE %", ".2f"),
    "ssim": ("SSIM", ".4f"),
    "error_percent": ("Error %", ".2f"),
    "gfactor_mean": ("Mean g", ".2f"),
    "gfactor_max": ("Max g", ".2f"),
    "compression_s": ("Compress s", ".2f"),
    "reconstruction_s": ("Recon s", ".2f"),
    "matrix_gb": ("Matrix GB", ".3g"),
    "peak_gb": ("Peak GB", ".3g"),
}
"""The CSV's names, with the heading and the format of each."""
HEADINGS = [heading for heading, _ in COLUMNS.values()]

_NAMES = {"none": "none", "rf": "RF-only", "joint": "joint"}


@dataclass(frozen=True, eq=False)
class Row:
    """A trial with its values, by the names of COLUMNS; None where one is not defined."""

    trial: Trial
    gfactor: Real | None
    values: dict[str, str | float | None]

    @classmethod
    def of(cls, trial: Trial, reference: Real) -> Row:
        gfactor = None if trial.gfactor is None else metrics.in_tissue(trial.gfactor, reference)
        values = (
            trial.method,
            trial.factor,
            100 * metrics.nrmse(trial.image, reference),
            metrics.ssim(trial.image, reference),
            100 * metrics.relative_error(trial.image, reference),
            None if gfactor is None else float(np.nanmean(gfactor)),
            None if gfactor is None else float(np.nanmax(gfactor)),
            trial.compression_s,
            trial.reconstruction_s,
            trial.matrix_bytes / 1e9,
            trial.peak_bytes / 1e9,
        )
        return cls(trial, gfactor, dict(zip(COLUMNS, values, strict=True)))

    @property
    def is_auto(self) -> bool:
        return self.trial.asked is None and self.trial.method != "none"

    @property
    def title(self) -> str:
        if self.trial.method == "none":
            return "no compression"
        return f"{_NAMES[self.trial.method]} {self.trial.factor:.3g}x" + " (auto)" * self.is_auto

    def cells(self) -> list[str]:
        cells = [
            "-" if value is None else format(value, COLUMNS[name][1]) for name, value in self.values.items()
        ]
        return [cells[0] + " auto" * self.is_auto, *cells[1:]]


def text_line(cells: Sequence[str]) -> str:
    """A line of the table for a terminal."""
    others = (cell.rjust(max(7, len(heading))) for cell, heading in zip(cells[1:], HEADINGS[1:], strict=True))
    return "  ".join([cells[0].ljust(10), *others])


def to_csv(rows: Sequence[Row]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*COLUMNS, "auto", "version"])
    writer.writerows([*row.values.values(), int(row.is_auto), CSV_VERSION] for row in rows)
    return text.getvalue()


def to_html(
    name: str, scan: RawImage, reference: Real, about: str, rows: Sequence[Row], doubts: Sequence[str]
) -> str:
    """The page of a sweep of the scan ``name``. ``about`` says what the reference is."""
    page = Page(f"Compression compared: {name}")
    if doubts:
        page.verdict("doubtful", "These doubts bear on every result below", doubts)
    matrix, fov_mm = scan.calibration.encoding.matrix, scan.end.frame.fov_mm
    sampling = describe_sampling(len(scan.k), matrix, find_lattice(scan.k, matrix))
    page.section(
        "Results", f"Image: {scan.end.key}. {sampling} Solver: {rows[0].trial.solver}. {about}", _curves(rows)
    )
    page.table(HEADINGS, [row.cells() for row in rows])
    page.section(
        "What the columns mean",
        "NRMSE is the root mean square error of the magnitude over the reference's range. Error is the "
        "error's norm over the reference's, within the tissue. g is that of plain least squares there. "
        "Compress includes the virtual maps. Matrix is the readout encoding matrix that an explicit model "
        "would store; Peak is what the arrays took here, without the raw data.",
    )

    images, differences = plane_tiles("reference", reference, fov_mm), []
    for row in rows:
        images += plane_tiles(row.title, row.trial.image, fov_mm)
        differences += plane_tiles(row.title, metrics.difference_percent(row.trial.image, reference), fov_mm)
    n_columns = 6 if matrix[0] > 1 else 4
    page.section(
        "Images", "On one scale.", tile_sheet(images, n_columns, display_window("magnitude", [reference]))
    )
    page.section(
        "Difference images",
        "The image less the reference, over the reference, where that is above a tenth of its brightest "
        "tissue.",
        tile_sheet(differences, n_columns, (-10, 10), "RdBu_r", "%"),
    )
    if maps := {row.title: row.gfactor for row in rows if row.gfactor is not None}:
        page.section(
            "g-factor",
            "Relative to a full scan without compression.",
            figures.gfactors(maps, fov_mm, n_columns),
        )
    else:
        page.section("g-factor", "Not defined for irregular sampling.")
    return page.html()


def _curves(rows: Sequence[Row]) -> Figure:
    names = [name for name in ("nrmse_percent", "ssim", "gfactor_mean") if rows[0].values[name] is not None]
    figure, panels = new_figure(3.4, len(names))
    for panel, name in zip(panels, names, strict=True):
        for method, label in _NAMES.items():
            chosen = sorted(
                (row for row in rows if row.trial.method == method), key=lambda row: row.trial.factor
            )
            values = np.array([row.values[name] for row in chosen], float)
            if method == "none":
                panel.axhline(values[0], color="black", linestyle=":", label="no compression")
            elif chosen:
                panel.plot([row.trial.factor for row in chosen], values, "o-", label=label)
        panel.set_xscale("log", base=2)
        panel.set(xlabel="compression factor", ylabel=COLUMNS[name][0])
        if name == "gfactor_mean":
            panel.set_yscale("log", base=2)
        for axis in (panel.xaxis, panel.yaxis):
            axis.set_major_formatter(FormatStrFormatter("%g"))
            axis.set_minor_formatter(NullFormatter())
    figure.axes[0].legend()
    return figure
