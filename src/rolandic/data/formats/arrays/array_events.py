"""The tables of events that BioSig and OpenViBE save among their arrays."""

import numpy as np

from rolandic.data.formats.arrays.variables import Variables, is_numeric, last_part
from rolandic.data.formats.contents import Contents
from rolandic.data.formats.events.gdf_codes import interpret_gdf_codes
from rolandic.data.formats.events.labels import label_text
from rolandic.data.formats.limits import check_event_count
from rolandic.data.recording import Event


def is_toolbox_table(variables: Variables, name: str) -> bool:
    """Whether the array is BioSig's `EVENT.TYP` or OpenViBE's `stims`."""
    array = variables.arrays[name]
    is_biosig = name.endswith("TYP") and name.removesuffix("TYP") + "POS" in variables.arrays
    is_openvibe = last_part(name) == "stims" and array.shape[-1:] == (3,)
    return is_numeric(array) and (is_biosig or is_openvibe)


def toolbox_events(variables: Variables, name: str, contents: Contents) -> list[Event]:
    array, struct = variables.arrays[name], name.removesuffix("TYP")
    if last_part(name) == "stims":
        onsets, codes, lengths = array.reshape(-1, 3).T
        clock = variables.find(["sampletime"], is_numeric)
        onsets = onsets - (variables.arrays[clock].flat[0] if clock else 0)
    else:
        # Positions count from 1, at the table's own rate.
        rate = float(variables.arrays.get(f"{struct}SampleRate", 0))
        rate, codes = rate if rate > 0 else contents.sfreq, np.ravel(array)
        onsets = (np.ravel(variables.arrays[f"{struct}POS"]) - 1.0) / rate
        lengths = np.ravel(variables.arrays.get(f"{struct}DUR", np.zeros(len(codes)))) / rate
    check_event_count(str(variables.path), len(codes))
    rows = sorted(zip(onsets.tolist(), map(label_text, codes), lengths.tolist(), strict=True))
    events = [Event(onset, code, duration=length) for onset, code, length in rows]
    return interpret_gdf_codes(contents.take_marks(variables.path, events), contents)
