"""Gives a network that starts from `weights` the input that those were trained on."""

import json
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from rolandic.common.errors import UserError, listing
from rolandic.common.settings import Given, Origin
from rolandic.data.channels import match_channels
from rolandic.data.layout import Layout
from rolandic.models.config import BaseLayout, ModelConfig, TransferOptions
from rolandic.models.decoder import Decoder
from rolandic.models.network import Network
from rolandic.models.networks.foreign import ForeignNetwork
from rolandic.models.networks.given_weights import (
    ROUNDING,
    GivenWeights,
    TrainedInput,
    read_tensors,
)
from rolandic.models.own_config import MANIFEST, saved_model_of, weight_files
from rolandic.models.transfer.front_end import WithFrontEnd
from rolandic.models.transfer.montage import (
    ClassLabels,
    class_numbers,
    interpolation,
    require_channels,
)
from rolandic.models.transfer.resampler import resampled_length

Build = Callable[[ModelConfig, Layout], Decoder]

_MATCHED = ("channels", "sfreq", "outputs")
_FRONT_END = ("align", "resample", "base_layout")
_OF_THE_INPUT = {"band": None, "scale": 1}  # with their defaults


def fitted_to_weights(build: Build, config: ModelConfig, layout: Layout) -> Decoder:
    """Return the network with its weights' own filter, behind any front end that they need."""
    (source,) = config.starting_weights
    if folder := saved_model_of(source):
        return _from_saved_model(build, config, folder, layout)
    if config.family == "braindecode" and config.options.get("band", "auto") == "auto":
        # That band suits a network trained from scratch. Given weights were not trained on it.
        config = replace(config, options={**config.options, "band": None})
    known = GivenWeights.at(source).trained_on
    if config.transfer.base_layout or known == TrainedInput():
        return build(config, layout)
    decoder = _from_checkpoint(build, config, known, layout)
    networks = (part for part in decoder.decoders() if isinstance(part, ForeignNetwork))
    if known.channels and any(network.reads_any_montage for network in networks):
        return _from_checkpoint(build, config, known.changed(channels=None), layout)
    if known.channels:
        channels = decoder.behind_front_end.layout.channels
        require_channels(channels, layout, "the checkpoint", "leave weights out")
    return decoder


def _from_checkpoint(
    build: Build, config: ModelConfig, known: TrainedInput, layout: Layout
) -> Decoder:
    """Return the network behind a front end that gives it the known channels and rate."""
    read = _as_it_reads(known, layout, config.transfer.resample)
    if (read.channels, read.sfreq, read.n_times) == (layout.channels, layout.sfreq, layout.n_times):
        decoder = build(config.with_transfer(resample=None), layout)
    else:
        decoder = cast(WithFrontEnd, build(config.with_transfer(base_layout=read), layout))
        kept = [read.channels.index(name) for name in read.shared]
        decoder.link = interpolation(read.channels, kept).float()
        decoder.spatial = decoder.link.clone()
        decoder.notes += _input_notes(read, layout)
    if config.transfer.resample and (known.sfreq or config.transfer.resample >= layout.sfreq):
        decoder.behind_front_end.unused.add("resample")
    return decoder


def _as_it_reads(known: TrainedInput, layout: Layout, resample: float | None) -> BaseLayout:
    """Return the checkpoint's window, with its channels as the recording spells them."""
    names = known.channels or layout.channels
    places = zip(names, match_channels(names, layout.channels), strict=True)
    channels = tuple(name if at is None else layout.channels[at] for name, at in places)
    if not (shared := tuple(name for name in channels if name in layout.channels)):
        require_channels(channels, layout, "the checkpoint", "leave weights out")
    sfreq = known.sfreq or min(resample or layout.sfreq, layout.sfreq)
    n_times = resampled_length(layout, sfreq)
    if known.n_times and abs(known.n_times - n_times) <= ROUNDING:
        n_times = known.n_times
    window = {"channels": channels, "shared": shared, "sfreq": sfreq, "n_times": n_times}
    return BaseLayout.parse(window, "the checkpoint's config")


def _input_notes(read: BaseLayout, layout: Layout) -> list[str]:
    if (read.channels, read.sfreq) == (layout.channels, layout.sfreq):
        return []
    note = (
        f"to match its checkpoint, the network reads {len(read.channels)} channels at "
        f"{read.sfreq:g} Hz"
    )
    lacking = [name for name in read.channels if name not in read.shared]
    estimated = f", and estimates {listing(lacking)} from the others" if lacking else ""
    return [f"{note}{estimated}."]


def _from_saved_model(build: Build, config: ModelConfig, folder: Path, layout: Layout) -> Decoder:
    """Return the network whose `weights` are a saved model's, behind the front end it needs."""
    before, saved, front_end, labels = _saved_input(folder)
    if saved.get("family") == config.family:
        unset = [key for key in _OF_THE_INPUT if key in saved and _is_unset(config, key)]
        config = replace(config, options={**config.options, **{key: saved[key] for key in unset}})
    if config.transfer.base_layout:
        return build(config, layout)
    if not front_end and all(getattr(before, key) == getattr(layout, key) for key in _MATCHED):
        return build(config, layout)
    as_saved = config.with_transfer(**dict.fromkeys(_FRONT_END) | front_end)
    former = build(as_saved, before.changed(goal=layout.goal))
    former.config = config.with_transfer(**front_end)
    if former is not former.behind_front_end:
        tensors = read_tensors(weight_files(str(folder)).tensors)
        prefix = "decoder.latest." if saved.get("earlier") else "decoder."
        for name, buffer in list(former.named_buffers(recurse=False)):
            setattr(former, name, tensors.get(prefix + name, buffer))
    require_channels(former.base_channels, layout, "its weights", "leave weights out")
    new = former.carried_over(layout, class_numbers(before.outputs, labels, layout.outputs, {}))
    network = cast(Network, new.behind_front_end)
    # Building it again gives the same weights.
    network.starts_from_base = network.knows_the_task = False
    return new


def _is_unset(config: ModelConfig, key: str) -> bool:
    usual = "auto" if key == "band" and config.family != "torch_module" else _OF_THE_INPUT[key]
    is_default = config.given.get(key, Given(None)).origin is Origin.DEFAULT
    return is_default and bool(config.options.get(key, usual) == usual)


def _saved_input(folder: Path) -> tuple[Layout, dict[str, Any], dict[str, Any], ClassLabels]:
    """Return a saved model's layout, config, front end's options and classes' labels."""
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        model, labels = manifest["model"], manifest["training"]["task"].get("classes")
        window = {key: manifest[key] for key in ("sfreq", "n_times", "outputs", "goal", "tmin")}
        layout = Layout(channels=model["channels"], passband=model["passband"], **window)
        keys = [key for key in _FRONT_END if model["config"].get(key)]
        transfer = TransferOptions(**{key: model["config"][key] for key in keys})
    except (ValueError, KeyError, TypeError, AttributeError):
        raise UserError(f"{folder / MANIFEST} is damaged.", "Use an intact copy.") from None
    front_end = {key: getattr(transfer, key) for key in keys}
    return layout, model["config"], front_end, labels if isinstance(labels, dict) else {}
