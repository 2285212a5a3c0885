"""The page of an analysis, which opens with its finding in words."""

import logging
from collections.abc import Iterator, Mapping
from pathlib import Path

import pandas as pd

from rolandic.analysis.physiology.options import AnalysisOptions
from rolandic.common.errors import listing
from rolandic.data.channels import scalp_positions, sensorimotor
from rolandic.report.page import Paragraph, Part, Section, Table, failure_note, write_page
from rolandic.report.physiology import figures
from rolandic.report.scalp import position_notes
from rolandic.results.statistics.verdict import counted

_HAND_AREAS = ("C3", "C4")
_FOLDED = ("Spectrum", "ICA")

_Tables = Mapping[str, pd.DataFrame]

log = logging.getLogger(__name__)


def write_physiology(
    path: Path, tables: _Tables, options: AnalysisOptions, dataset: str, simulated: bool
) -> None:
    start, stop = tables["trials"]["window_start"].min(), tables["trials"]["window_stop"].max()
    window = f"from {start:.3g} to {stop:.3g} s"
    bands, channel = tables["bands"], next(iter(tables["spectrum"]["channel"]), None)
    curves = figures.course_curves(tables["course"], tables["course_opposite"], options)
    differences = figures.difference_maps(tables["differences"], options, window)
    sections = [
        _section("Time courses", tables["course"], curves),
        _section("Scalp maps", bands, figures.band_maps(bands, options, window)),
        _section("Differences", tables["differences"], differences),
        _section("ERSP", tables["ersp"], figures.ersp_maps(tables["ersp"], channel)),
        _section("Spectrum", tables["spectrum"], figures.spectrum_curves(tables["spectrum"])),
    ]
    if len(components := tables["components"]):
        sections.append(_section("ICA", components, figures.component_maps(components)))
    sections.append(_section("Data and notes", tables["trials"], _data(tables, options)))
    notices = []
    if simulated:
        notices.append("Simulated data: these effects were planted, not found in people.")
    if len(failed := tables["failures"]["subject"]):
        notices.append(
            f"Subject {listing(failed)} could not be analysed. The reasons are under Data and "
            "notes."
        )
    mapped = [*bands["channel"], *tables["differences"]["channel"]]
    if mapped:
        for note in position_notes(list(dict.fromkeys(mapped))):
            log.warning(note.text)
    write_page(path, f"Physiology of {dataset}", sections, finding(tables), notices)


def finding(tables: _Tables) -> str:
    """Say whether and where the classes differ, and on a second line the change from rest."""
    lines = [*_difference(tables["differences"]), *_change(figures.group_rows(tables["bands"]))]
    return "\n".join(lines) or "Nothing could be compared; the notes say why."


def _difference(table: pd.DataFrame) -> Iterator[str]:
    # Between the classes of the movement that was asked for, which comes first.
    table = table[table["movement"] == table["minus_movement"]]
    each = table[table["level"] == "subject"]
    if each.empty:
        return
    table, each = (one[one["movement"] == each["movement"].iloc[0]] for one in (table, each))
    rows, count = figures.group_rows(table), each["subject"].nunique()
    who = f"Over {counted(count, 'subject')}"
    alone = each.loc[each["significant"].astype(bool), "subject"].nunique()
    own = (
        f"; tested alone, {alone or 'none'} of them {'show' if alone > 1 else 'shows'} a difference"
    )
    if rows.empty:
        first = each["subject"].iloc[0]
        rows, who, own = each[each["subject"] == first], f"In subject {first}", ""
    found = rows[rows["significant"].astype(bool)]
    if found.empty:
        yield f"{who}, no channel's band power is shown to differ between the classes{own}."
        return
    # A bootstrap has a smallest p, which strong effects share.
    best = found.assign(size=-found["difference_db"].abs()).sort_values(["p", "size"]).iloc[0]
    lower, higher = best[["label", "minus_label"]].iloc[:: 1 if best["difference_db"] < 0 else -1]
    text = (
        f"{who}, the classes differ at {found['channel'].nunique()} of {rows['channel'].nunique()} "
        f"channels, most clearly at {best['channel']}, where {best['band']} power is "
        f"{-best['size']:.1f} dB lower for {lower} than for {higher}{own}."
    )
    if best["channel"] in scalp_positions() and not sensorimotor([best["channel"]]):
        text += (
            " That is not over the sensorimotor cortex, so the cause may be the eyes, muscles or "
            "the response to the cue."
        )
    yield text


def _change(bands: pd.DataFrame) -> Iterator[str]:
    if bands.empty:
        return
    band, movement = bands[["band", "movement"]].iloc[0]
    first = bands[(bands["band"] == band) & (bands["movement"] == movement)]
    changes = {
        name: rows.set_index("channel")["ersp_db"]
        for name, rows in figures.by_condition(first).items()
    }
    if all(set(_HAND_AREAS) <= set(change.index) for change in changes.values()):
        parts = [
            " and ".join(f"{one[side]:+.1f} dB at {side}" for side in _HAND_AREAS) + f" for {name}"
            for name, one in changes.items()
        ]
        yield f"From the baseline, {band} power over the hand areas changes by {listing(parts)}."
    else:
        parts = [
            f"{one.idxmin()} for {name} ({one.min():+.1f} dB)" for name, one in changes.items()
        ]
        yield f"Against the baseline, {band} power is lowest at {listing(parts)}."


def _section(title: str, table: pd.DataFrame, parts: Iterator[Part]) -> Section:
    if table.empty:
        text = "This section is left out. The reason is under Data and notes."
        return Section(title, [Paragraph(text, warning=True)])
    try:
        return Section(title, list(parts), folded=title in _FOLDED)
    except Exception as error:
        return Section(title, [failure_note(title, error)])


def _data(tables: _Tables, options: AnalysisOptions) -> Iterator[Part]:
    baseline = "{:g} to {:g} s".format(*options.baseline) if options.baseline else "not set"
    yield Paragraph(
        f"Power is computed with Morlet wavelets of {options.n_cycles:g} cycles. It is averaged "
        f"over trials and divided by its mean in the baseline ({baseline}). The values in dB are "
        "then averaged over subjects. The cleaning and notch filter of `preprocess` are applied, "
        "but its band-pass filter is not."
    )
    for note, rows in tables["notes"].groupby("note", sort=False):
        yield Paragraph(f"Subject {listing(rows['subject'])}: {note}")
    for subject, reason in tables["failures"].itertuples(index=False):
        yield Paragraph(f"Subject {subject} is left out: {reason}", warning=True)
    counts = {
        name: rows.set_index("subject")["n_trials"].astype("Int64")
        for name, rows in figures.by_condition(tables["trials"]).items()
    }
    table = pd.DataFrame(counts).reindex(tables["trials"]["subject"].unique())
    yield Table(table.reset_index(allow_duplicates=True), "Trials", folded=len(table) > 12)
