"""A saved network's weights in a new one, behind a front end that gives it the window it knows."""

import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor

from rolandic.common.errors import UserError, listing
from rolandic.common.text import folded
from rolandic.data.layout import Layout
from rolandic.models.decoder import Decoder
from rolandic.models.networks.given_weights import read_tensors
from rolandic.models.own_config import MANIFEST, weight_files
from rolandic.models.transfer.alignment import SHRINKAGE, channel_link
from rolandic.models.transfer.front_end import WithFrontEnd
from rolandic.models.transfer.montage import interpolation, what_is_lacking
from rolandic.models.transfer.options import BaseLayout
from rolandic.models.transfer.resampler import resampled_length

State = Mapping[str, Tensor]
Labels = Mapping[str, Sequence[str]]  # each class, and its labels in the files
Build = Callable[[Mapping[str, Any], Layout], Decoder]
_MATCHED = ("channels", "sfreq", "outputs")
_FRONT_END = ("align", "resample", "base_layout")
_ROUNDING = 2  # samples by which one window may differ at two rates


def started_from_saved(
    build: Build, config: Mapping[str, Any], folder: Path, layout: Layout
) -> Decoder | None:
    """The network whose `weights` are a saved model's, behind a front end if it needs one.

    None where the saved model read the very same channels and rate, and had these outputs.
    """
    before, front_end, labels = _saved_input(folder)
    same = all(getattr(before, key) == getattr(layout, key) for key in _MATCHED)
    if same and not front_end:
        return None
    own = {key: value for key, value in config.items() if key not in _FRONT_END}
    former = build(own | front_end, before.changed(goal=layout.goal))
    known = before.channels
    if isinstance(former, WithFrontEnd):
        tensors, known = read_tensors(weight_files(str(folder)).tensors), former.shared
        for name, buffer in list(former.named_buffers(recurse=False)):
            setattr(former, name, tensors.get(f"decoder.{name}", buffer))
    shared = [name for name in layout.channels if name in known]
    if lack := what_is_lacking(shared, known, both_sides=False):
        raise UserError(
            f"its weights cannot work on these channels: they need {lack}, and the recording has "
            f"{listing(layout.channels, 24)}.",
            f"They know {listing(known, 256)}. Record with more of those, or leave weights out.",
        )
    former.config = {**config, **front_end}
    classes = class_numbers(before.outputs, labels, layout.outputs, {})
    new = network_carried_over(build, former, layout, shared, classes)
    new.notes += what_is_new(before, known, layout, classes)
    new.pretrained = new.knows_the_task = False  # building it again gives the same weights
    return new


def _saved_input(folder: Path) -> tuple[Layout, dict[str, Any], Labels]:
    """What a saved model read, the options of its front end, and its classes' labels."""
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        model, labels = manifest["model"], manifest["training"]["task"].get("classes")
        window = {key: manifest[key] for key in ("sfreq", "n_times", "outputs", "goal", "tmin")}
        layout = Layout(channels=model["channels"], passband=model["passband"], **window)
        front_end = {key: model["config"][key] for key in _FRONT_END if model["config"].get(key)}
    except (ValueError, KeyError, TypeError, AttributeError):
        raise UserError(f"{folder / MANIFEST} is damaged.", "Use an intact copy.") from None
    return layout, front_end, labels if isinstance(labels, dict) else {}


def class_numbers(
    known: Sequence[str], labels: Labels, outputs: Sequence[str], new_labels: Labels
) -> list[int | None]:
    """The number among `known` of each of `outputs`, if it has one. They match by name or label."""
    names = [folded(one) for one in known]

    def number(name: str) -> int | None:
        spellings = [folded(one) for one in (name, *new_labels.get(name, ()))]
        found = [names.index(one) for one in spellings if one in names] + [
            at for at, one in enumerate(known) if spellings[0] in map(folded, labels.get(one, ()))
        ]
        return found[0] if found else None

    return [number(name) for name in outputs]


def what_is_new(
    before: Layout, known: Sequence[str], layout: Layout, classes: Sequence[int | None]
) -> list[str]:
    """Notes on the `known` channels that the recording lacks, and on the classes that it adds."""
    notes = []
    if (n_shared := len(set(known) & set(layout.channels))) < len(known):
        notes.append(
            f"The recording has {n_shared} of the base's {len(known)} channels; "
            "its filters are projected onto those."
        )
    if new := [one for one, number in zip(layout.outputs, classes, strict=True) if number is None]:
        notes.append(
            f"The base decodes {listing(before.outputs)}, so {listing(new)} is learned anew."
        )
    return notes


def network_carried_over(
    build: Build,
    former: Decoder,
    layout: Layout,
    shared: Sequence[str],
    classes: Sequence[int | None],
) -> WithFrontEnd:
    """Layers whose shapes differ start anew, and so do the outputs of classes that are new."""
    front = former if isinstance(former, WithFrontEnd) else None
    network, known = (front.decoder, front.shared) if front else (former, former.layout.channels)
    before = network.layout
    length = resampled_length(layout, before.sfreq)
    read = BaseLayout(
        channels=before.channels,
        shared=tuple(one for one in known if one in shared),
        sfreq=before.sfreq,
        n_times=before.n_times if abs(length - before.n_times) <= _ROUNDING else length,
    )
    config = {**former.config, "base_layout": read.as_json()}
    new = cast(WithFrontEnd, build(config, layout))

    saved, state = network.state_dict(), new.decoder.state_dict()
    if list(classes) != list(range(before.n_outputs)):
        more = layout.changed(outputs=tuple(map(str, range(layout.n_outputs + 1))))
        wider = cast(WithFrontEnd, build(config, more)).decoder.state_dict()
        saved = dict(saved) | _outputs_in_order(saved, state, wider, classes)
    fitting = {key: saved[key] for key in state if key in saved and _alike(saved[key], state[key])}
    new.decoder.load_state_dict(state | fitting)
    if anew := [key for key in state if key not in fitting]:
        new.notes.append(
            f"The window's length is not the base's, so {listing(anew, 4)} starts anew."
        )
    new.pretrained, new.knows_the_task = True, not anew and None not in classes

    kept, link = [known.index(one) for one in read.shared], torch.eye(len(known))
    if front and front.aligns:
        if len(kept) < len(known):
            link = channel_link(front.reference, kept, SHRINKAGE).float()
        new.link = front.link @ link
        new.align_to(front.reference[kept][:, kept])
    else:
        link = interpolation(known, kept).float()
        new.link = front.link @ link if front else link
        new.spatial = new.link.clone()
    return new


def _alike(first: object, second: object) -> bool:
    return getattr(first, "shape", None) == getattr(second, "shape", None)


def _outputs_in_order(
    saved: State, fresh: State, wider: State, classes: Sequence[int | None]
) -> dict[str, Tensor]:
    """The tensors that grow with the number of classes, with the saved part of each known class."""
    changed = {}
    for key, tensor in fresh.items():
        if _alike(tensor, wider.get(key, tensor)):
            continue
        changed[key] = tensor = tensor.clone()
        axis = next(at for at, size in enumerate(tensor.shape) if size != wider[key].shape[at])
        for new, old in enumerate(classes if tensor.shape[axis] == len(classes) else ()):
            if old is not None and _alike(saved[key].select(axis, old), tensor.select(axis, new)):
                tensor.select(axis, new).copy_(saved[key].select(axis, old))
    return changed
