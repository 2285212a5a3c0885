"""The shipped checkpoint that suits an inspected recording, and the commands that use it."""

import shlex
from collections.abc import Mapping
from typing import Any

from rolandic.common.errors import override
from rolandic.data.formats.discovery.naming import RecordingEntry
from rolandic.data.recording import Event, Recording
from rolandic.deploy.manifest import Manifest
from rolandic.deploy.pretrained import (
    channels_read,
    classes_known,
    shipped_manifests,
    usable_channels,
)

_ONLY_FIND_FILES = {"dataset", "dataset.root", "dataset.pattern", "dataset.subjects"}


def checkpoint_offer(
    options: Mapping[str, Any], recording: Recording, entry: RecordingEntry
) -> list[str]:
    """Return lines that suggest a checkpoint, if one suits the suggested benchmark's `options`."""
    start, stop = options.get("task.window", (0, float("inf")))
    for name, manifest in shipped_manifests().items():
        assert manifest.pretrained is not None
        channels = channels_read(manifest, usable_channels(recording))
        classes = _its_classes(manifest, options.get("task.classes", ()), recording)
        if not (channels and classes) or stop - max(start, 0) < manifest.pretrained.shortest:
            continue
        lines = [f"{name} knows these classes, and reads {len(channels)} of the channels."]
        if {key for key in options if key.startswith("dataset")} <= _ONLY_FIND_FILES:
            predict = shlex.join(["rolandic", "predict", name, str(entry.path)])
            lines += ["Decode without any labelled trial:", f"  {predict}"]
        own = {key: value for key, value in options.items() if not key.startswith("model")}
        words = {"init": name, **own, "task.classes": classes, "dataset.subjects": [entry.subject]}
        train = " ".join(["rolandic train", *(override(*word) for word in words.items())])
        return [*lines, "Calibrate it to a person:", f"  {train}"]
    return []


def _its_classes(
    manifest: Manifest, classes: Mapping[str, str] | list[str], recording: Recording
) -> dict[str, str]:
    """Return a label for each of the checkpoint's classes, if all of them are among these."""
    if isinstance(classes, Mapping):  # the names say what the labels mean
        labels, events = dict(classes), [Event(0, name) for name in classes]
    else:
        labels = {label: label for label in classes}
        named = {name: one for one in recording.events for name in (*one.aliases, one.label)}
        aliases = {label: named[label].aliases for label in classes if label in named}
        events = [Event(0, label, aliases=aliases.get(label, ())) for label in classes]
    found = {name: labels[label] for label, name in classes_known(manifest, events).items()}
    is_whole = set(found) == set(manifest.outputs)
    return {name: found[name] for name in manifest.outputs} if is_whole else {}
