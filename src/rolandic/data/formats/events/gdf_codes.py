"""The event codes of the GDF standard, which BioSig and OpenViBE also write to other formats."""

from bisect import bisect_left, bisect_right
from dataclasses import replace

from rolandic.data.formats.contents import Contents
from rolandic.data.recording import Event

_CUES = {"769": "left", "770": "right", "771": "feet", "772": "tongue"}
_TRIAL_START, _REJECTED, _NEW_SEGMENT = "768", "1023", "32766"
_ARTEFACTS = {str(code) for code in range(0x101, 0x10A)}  # eyes, muscles, a failing electrode...


def interpret_gdf_codes(events: list[Event], contents: Contents) -> list[Event]:
    """Give the standard's codes their meaning: cues, new segments, artefacts, rejected trials."""
    trials = [event for event in events if event.label == _TRIAL_START]
    starts = [trial.onset for trial in trials]
    cues = [event.onset for event in events if event.label in _CUES]
    interpreted = []
    for event in events:
        n_begun = bisect_right(starts, event.onset)
        if event.label == _NEW_SEGMENT:
            contents.breaks.append(round(event.onset * contents.sfreq))
        elif event.duration and (event.label == _REJECTED or event.label in _ARTEFACTS):
            contents.bad_spans.append((event.onset, event.onset + event.duration))
        elif event.label == _REJECTED:
            # With no length, it stands for the trial that it is in, or else for the next cue's.
            edges = starts[n_begun - 1 :] if n_begun else cues[bisect_left(cues, event.onset) :]
            start, stop = [*(edges or [event.onset]), contents.duration][:2]
            contents.bad_spans.append((start, stop - 1 / contents.sfreq))
        elif event.label in _CUES:
            # A cue's own duration is how long it was shown; the imagery lasts to the trial's end.
            end = starts[n_begun - 1] + trials[n_begun - 1].duration if n_begun else 0.0
            duration = max(0.0, end - event.onset) if n_begun else event.duration
            event = replace(event, aliases=(_CUES[event.label],), duration=duration)
        interpreted.append(event)
    return interpreted
