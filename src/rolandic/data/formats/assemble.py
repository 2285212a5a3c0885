"""From Contents to a Recording: names, kinds, units, and which events count."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from rolandic.common.errors import UserError, listing
from rolandic.data.channels import standard_names
from rolandic.data.formats.channel_kinds import channel_kind, channel_kinds, is_undeclared
from rolandic.data.formats.contents import Contents
from rolandic.data.formats.events.triggers import is_trigger, trigger_events
from rolandic.data.formats.options import ReadOptions, setting
from rolandic.data.formats.tables.cells import tidy
from rolandic.data.formats.units import microvolts_per
from rolandic.data.quality.checks import typical_amplitude
from rolandic.data.recording import BRAIN_KINDS, Recording

_PLAUSIBLE_RATES = (1e-3, 1e6)
_LARGEST_IN_VOLTS = 2e-3  # no scalp or cortical signal is this small in microvolts


def check_contents(origin: str, contents: Contents) -> None:
    if not _PLAUSIBLE_RATES[0] <= contents.sfreq <= _PLAUSIBLE_RATES[1]:
        raise UserError(
            f"{origin} has a sampling rate of {contents.sfreq:g} Hz, which cannot be right.",
            f"Export it again; for tables and arrays give the rate, as in {setting('sfreq', 250)}",
        )
    if not contents.signal.size:
        raise UserError(f"{origin} holds no samples of any signal.", "Copy or export it again.")


def take_triggers(contents: Contents, options: ReadOptions) -> None:
    """Turn the trigger channels that are still among the signals into events."""
    kept: list[int] = []
    for row, name in enumerate(contents.names):
        if contents.kinds.get(row) == "stim" or is_trigger(name, options):
            events = trigger_events(contents.signal[row], contents.sfreq, contents.notes)
            contents.events[name] = events
        else:
            kept.append(row)
    contents.keep_rows(kept)


def assemble(origin: str, contents: Contents, options: ReadOptions) -> Recording:
    """Return the Recording, still without events. The signal is scaled in place."""
    names = _unique([tidy(name) for name in contents.names], contents.notes)
    if options.channel_names is not None:
        kinds = channel_kinds(names, contents.units, contents.kinds, [])
        names = _unique(_renamed(origin, names, kinds, options.channel_names), contents.notes)
    kinds = channel_kinds(names, contents.units, contents.kinds, contents.notes)
    channels = standard_names(names)
    breaks = sorted({sample for sample in contents.breaks if 0 < sample < contents.n_samples})
    if breaks and not contents.window:
        contents.notes.append(f"has {len(breaks)} gap(s) or seam(s), which no trial may cross.")
    recording = Recording(
        contents.signal,
        float(contents.sfreq),
        channels,
        tuple(kinds),
        origin,
        cue_delay=options.cue_delay,
        window=contents.window,
        cued=contents.cued,
        breaks=tuple(breaks),
        locations=contents.locations,
        bad_spans=tuple(sorted(set(contents.bad_spans))),
        bads=tuple(channels[row] for row in sorted(contents.bads)),
    )
    gains = dict(zip(channels, _gains(recording, contents, options), strict=True))
    for samples, gain in zip(recording.signal, gains.values(), strict=True):
        if gain != 1:
            samples *= np.float32(gain)
    return replace(recording, gains=gains)


def _unique(names: list[str], notes: list[str]) -> list[str]:
    """Return the names with any repeats numbered, as MNE numbers them."""
    names = [name or f"ch{row + 1}" for row, name in enumerate(names)]
    counts, seen, unique = Counter(names), Counter[str](), []
    for name in names:
        new = name
        while counts[name] > 1 and new in counts:
            new = f"{name}-{seen[name]}"
            seen[name] += 1
        unique.append(new)
    if seen:
        notes.append(f"repeats the channel names {listing(seen)}; they are numbered -0, -1...")
    return unique


def _renamed(origin: str, names: list[str], kinds: list[str], new: tuple[str, ...]) -> list[str]:
    """Return the names with `new` in place of all of them, or of the brain channels' alone."""
    brain = [row for row, kind in enumerate(kinds) if kind in BRAIN_KINDS]
    if len(new) not in (len(names), len(brain)):
        raise UserError(
            f"{origin} has {len(brain)} brain channels ({len(names)} in all), but {len(new)} "
            "names are given.",
            f"Give one for each, in order: {setting('channel_names', ['C3', 'Cz', 'C4'])}",
        )
    given = dict(enumerate(new) if len(new) == len(names) else zip(brain, new, strict=True))
    return [given.get(row, name) for row, name in enumerate(names)]


def _gains(recording: Recording, contents: Contents, options: ReadOptions) -> list[float]:
    """Return the factor that brings each channel to microvolts, or 1 if it is no voltage."""
    gains = [microvolts_per(unit) or 1.0 for unit in contents.units]
    # A stray channel beside a cap may be an electrode after all, in the cap's unit.
    named = dict(enumerate(map(channel_kind, recording.channels, contents.units))) | contents.kinds
    rows = [row for row, kind in enumerate(recording.kinds) if {kind, named[row]} != {"misc"}]
    rows = [row for row in rows if microvolts_per(contents.units[row]) is None]
    if not rows:
        if options.units and options.units.replace("u", "µ") not in contents.units:
            contents.notes.append(
                f"declares its own units, so they stand. To mend them: {setting('scale', 1000)}"
            )
        return gains
    unit = options.units
    if unit is None:
        silent = tuple(kind if row in rows else "misc" for row, kind in enumerate(recording.kinds))
        amplitude = math.nan
        if options.scale == 1 and set(silent) & set(BRAIN_KINDS):
            amplitude = typical_amplitude(replace(recording, kinds=silent))
        unit = "V" if amplitude < _LARGEST_IN_VOLTS else "uV"
        odd = [contents.units[row] for row in rows if not is_undeclared(contents.units[row])]
        contents.notes.append(
            f"declares {f'the unknown unit {odd[0]!r}' if odd else 'no unit'}; taken as "
            f"{'volts, as its amplitude suggests' if unit == 'V' else 'microvolts'}. "
            f"To say otherwise: {setting('units', 'mV')}"
        )
    return [microvolts_per(unit) or 1.0 if row in rows else gain for row, gain in enumerate(gains)]
