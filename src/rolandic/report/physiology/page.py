"""The page of an analysis."""

import logging
from collections.abc import Iterator, Mapping
from pathlib import Path

import pandas as pd

from rolandic.analysis.physiology_options import AnalysisOptions
from rolandic.common.errors import listing
from rolandic.report.page import failure_note, write_page
from rolandic.report.parts import Paragraph, Part, Section, Table
from rolandic.report.physiology.channel import course_curves, spectrum_curves
from rolandic.report.physiology.conditions import by_condition
from rolandic.report.physiology.ersp import ersp_maps
from rolandic.report.physiology.finding import finding
from rolandic.report.physiology.maps import band_maps, component_maps, difference_maps
from rolandic.report.scalp import position_notes

log = logging.getLogger(__name__)

Tables = Mapping[str, pd.DataFrame]
_FOLDED = ("Spectrum", "ICA")


def write_physiology(
    path: Path, tables: Tables, options: AnalysisOptions, dataset: str, simulated: bool
) -> None:
    window = _window_text(tables["trials"])
    channel = next(iter(tables["spectrum"]["channel"]), None)
    curves = course_curves(tables["course"], tables["course_opposite"], options)
    contents = [
        ("Time courses", "course", curves),
        ("Scalp maps", "bands", band_maps(tables["bands"], options, window)),
        ("Differences", "differences", difference_maps(tables["differences"], options, window)),
        ("ERSP", "ersp", ersp_maps(tables["ersp"], channel)),
        ("Spectrum", "spectrum", spectrum_curves(tables["spectrum"])),
    ]
    if len(tables["components"]):
        contents.append(("ICA", "components", component_maps(tables["components"])))
    contents.append(("Data and notes", "trials", _data(tables, options)))
    sections = [_section(title, tables[name], parts) for title, name, parts in contents]
    notices = []
    if simulated:
        notices.append("Simulated data: these effects were planted, not found in people.")
    if len(failed := tables["failures"]["subject"]):
        notices.append(
            f"Left out, for the reasons under Data and notes: subject {listing(failed)}."
        )
    mapped = [*tables["bands"]["channel"], *tables["differences"]["channel"]]
    for note in position_notes(list(dict.fromkeys(mapped))) if mapped else ():
        log.warning(note.text)
    write_page(path, f"Physiology of {dataset}", sections, finding(tables), notices)


def _section(title: str, table: pd.DataFrame, parts: Iterator[Part]) -> Section:
    if table.empty:
        return Section(title, [Paragraph("Left out; Data and notes says why.", warning=True)])
    try:
        return Section(title, list(parts), folded=title in _FOLDED)
    except Exception as error:
        return Section(title, [failure_note(title, error)])


def _window_text(trials: pd.DataFrame) -> str:
    return f"from {trials['window_start'].min():.3g} to {trials['window_stop'].max():.3g} s"


def _data(tables: Tables, options: AnalysisOptions) -> Iterator[Part]:
    baseline = "{:g} to {:g} s".format(*options.baseline) if options.baseline else "not set"
    yield Paragraph(
        f"Morlet wavelets of {options.n_cycles:g} cycles. Power is averaged over trials and "
        f"divided by its mean in the baseline ({baseline}); the decibels are then averaged over "
        "subjects. The cleaning and notch of preprocess are applied, and its band is not."
    )
    for note, rows in tables["notes"].groupby("note", sort=False):
        yield Paragraph(f"Subject {listing(rows['subject'])}: {note}")
    for subject, reason in tables["failures"].itertuples(index=False):
        yield Paragraph(f"Subject {subject} is left out: {reason}", warning=True)
    counts = {
        name: rows.set_index("subject")["n_trials"].astype("Int64")
        for name, rows in by_condition(tables["trials"]).items()
    }
    table = pd.DataFrame(counts).reindex(tables["trials"]["subject"].unique())
    yield Table(table.reset_index(allow_duplicates=True), "Trials", folded=len(table) > 12)
