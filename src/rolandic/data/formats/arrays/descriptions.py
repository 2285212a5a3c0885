"""The arrays that describe a signal, in its own file or in one beside it."""

from dataclasses import replace
from pathlib import Path

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing
from rolandic.data.formats.arrays.array_events import is_toolbox_table
from rolandic.data.formats.arrays.array_labels import find_labels
from rolandic.data.formats.arrays.variables import Variables, is_text, last_part
from rolandic.data.formats.events.label_files import companions, load_variables, named_file
from rolandic.data.formats.limits import parsing
from rolandic.data.formats.options import DEFAULTS, ReadOptions, setting

_CHANNELS = (
    *("chnames", "channelnames", "channels", "channellabels", "chans", "channames", "chan"),
    *("clab", "electrodes", "chlabels", "label", "labels"),
)


def channel_names(variables: Variables, signal: Array, options: ReadOptions) -> str | None:
    """Return the name of the array of channel names. `label` is that only if it never repeats."""
    name = variables.find(
        _CHANNELS,
        lambda found: (
            is_text(found) and found.size in signal.shape and len(set(found.flat)) == found.size
        ),
    ) or variables.find(_CHANNELS[:-2], lambda found: is_text(found) and found.size in signal.shape)
    return None if name and options.markers in (name, last_part(name)) else name


def labels_within_or_beside(
    variables: Variables, signal: str, options: ReadOptions, notes: list[str]
) -> tuple[Variables, str | None, str]:
    """Return the variables with a companion file's, the labels' name, and their source's name."""
    path, array = variables.path, variables.arrays[signal]
    if named := named_file(path, options):
        beside, labels = _read_beside(variables, signal, named)
        if not (labels := labels or (next(iter(beside)) if len(beside) == 1 else None)):
            raise UserError(f"{named} holds no labels for {path}.", "Save one for each trial.")
        return replace(variables, arrays=variables.arrays | beside), labels, named.name
    channels = channel_names(variables, array, options)
    if labels := find_labels(variables, signal, channels, options, notes):
        return variables, labels, labels
    found = []
    for file in companions(path):
        try:
            beside, labels = _read_beside(variables, signal, file)
        except UserError:
            notes.append(f"ignores {file.name}, which cannot be read as its labels or header.")
            continue
        joined = replace(variables, arrays=variables.arrays | beside)
        if not beside or (labels and not _labels_fit(joined, labels, array)):
            notes.append(f"ignores {file.name}, which holds no labels that fit it.")
            continue
        notes.append(f"is read together with {file.name}.")
        variables = joined
        if labels:
            found.append((labels, file.name))
    if len(found) > 1:
        raise UserError(
            f"{path} may be labelled by {listing(name for _, name in found)}.",
            f"Name the right one, as in {setting('markers', found[0][1])}",
        )
    return (variables, *found[0]) if found else (variables, None, "")


def _read_beside(
    variables: Variables, signal: str, file: Path
) -> tuple[dict[str, Array], str | None]:
    """Return a companion file's arrays, prefixed with its name, and the name of its labels."""
    with parsing(file, f"the labels or header of {variables.path.name}"):
        arrays = Variables.of(file, load_variables(file)).near("").arrays
    beside = {f"{file.name}.{name}": array for name, array in arrays.items()}
    theirs = Variables(variables.path, {signal: variables.arrays[signal], **beside}, [])
    channels = channel_names(theirs, theirs.arrays[signal], DEFAULTS)
    return beside, find_labels(theirs, signal, channels, DEFAULTS, [])


def _labels_fit(variables: Variables, name: str, signal: Array) -> bool:
    """Whether the array has one label for each trial or sample, or is a table of events."""
    labels = variables.arrays[name]
    if signal.ndim == 3:
        return len(labels) in signal.shape
    is_table = is_toolbox_table(variables, name) or labels.shape[1:] in ((2,), (3,))
    return is_table or labels.shape == (max(signal.shape),)
