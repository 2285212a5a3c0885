"""A saved base, carried over to a recording with other channels, rate, window or classes."""

import copy
from collections.abc import Sequence
from functools import partial
from typing import cast
from weakref import WeakKeyDictionary

import safetensors.torch
import torch

from rolandic.common.errors import UserError, listing
from rolandic.data.layout import Layout
from rolandic.models.decoder import Decoder
from rolandic.models.ensemble import Ensemble
from rolandic.models.network import Network
from rolandic.models.registry import build_decoder
from rolandic.models.transfer.front_end import WithFrontEnd, behind_front_end
from rolandic.models.transfer.montage import what_is_lacking
from rolandic.models.transfer.network_weights import (
    class_numbers,
    network_carried_over,
    what_is_new,
)
from rolandic.models.transfer.options import BaseLayout
from rolandic.models.transfer.pool_decoder import PoolDecoder
from rolandic.transfer.saved_base import SavedBase

Classes = Sequence[int | None]  # the base's number for each new class

MAKE_A_BASE = (
    "Give the `out` folder of `rolandic train` with a network, or with model=ensemble, "
    "fbcnet_transfer or tangent_transfer on many subjects."
)
_built: WeakKeyDictionary[SavedBase, dict[Layout | None, Decoder]] = WeakKeyDictionary()


def carried_over(base: SavedBase, layout: Layout) -> Decoder:
    """An unfitted decoder for `layout` that holds the base. Its `config` builds its like."""
    built = _built.setdefault(base, {})
    if layout not in built:
        if layout.goal != base.layout.goal:
            raise UserError(
                f"the base decodes {base.layout.goal}, but this task has {layout.goal}.",
                "Choose another base, or train without init.",
            )
        former = restored(base)
        classes = class_numbers(base.layout.outputs, base.labels, layout.outputs, base.new_labels)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)  # for the layers that start anew
            built[layout] = _carried(base.name, former, layout, classes)
    return copy.deepcopy(built[layout])


def restored(base: SavedBase) -> Decoder:
    """The decoder as it was saved."""
    built = _built.setdefault(base, {})
    if None not in built:
        with torch.random.fork_rng(devices=[]):
            decoder = build_decoder(base.name, base.config, base.layout)
        state = safetensors.torch.load(base.weights).items()
        try:
            decoder.restore({k.removeprefix("decoder."): v for k, v in state if k != "cleaning"})
        except RuntimeError as error:
            raise UserError(
                f"the base's weights do not fit {base.name}: {' '.join(str(error).split())[:300]}",
                "Give the model file that the base was trained with, and its options.",
            ) from None
        built[None] = decoder
    return built[None]


def known_channels(former: Decoder) -> tuple[str, ...] | None:
    """Those that a saved decoder's base reads; None where it holds no base."""
    if isinstance(former, Ensemble):
        each = [known_channels(former.members[at]) for at in former.voting]
        return tuple(dict.fromkeys(name for known in each for name in known or ())) or None
    inner = behind_front_end(former)
    if not (isinstance(inner, Network) or inner.has_base):
        return None
    return former.shared if isinstance(former, WithFrontEnd) else former.layout.channels


def channels_read(decoder: Decoder) -> set[str]:
    """Those of its layout's channels that its scores depend on."""
    if isinstance(decoder, Ensemble):
        return {name for member in decoder.members for name in channels_read(member)}
    return set(decoder.shared if isinstance(decoder, WithFrontEnd) else decoder.layout.channels)


def _carried(name: str, former: Decoder, layout: Layout, classes: Classes) -> Decoder:
    if isinstance(former, Ensemble):
        return _ensemble(name, former, layout, classes)
    inner = behind_front_end(former)
    known = known_channels(former) or ()
    shared = tuple(channel for channel in layout.channels if channel in known)
    both_sides = isinstance(inner, PoolDecoder) and inner.needs_both_sides
    if lack := what_is_lacking(shared, known, both_sides=both_sides):
        raise UserError(
            f"the base cannot work on these channels: it needs {lack}, and the recording has "
            f"{listing(layout.channels, 24)}.",
            f"The base knows {listing(known, 256)}. Record with more of those, or train "
            "without init.",
        )
    if isinstance(inner, PoolDecoder):
        decoder = _closed_form(name, inner, layout, shared, classes)
    else:
        decoder = network_carried_over(
            partial(build_decoder, name), former, layout, shared, classes
        )
    decoder.notes += what_is_new(former.layout, known, layout, classes)
    return decoder


def _closed_form(
    name: str, former: PoolDecoder, layout: Layout, shared: tuple[str, ...], classes: Classes
) -> Decoder:
    highest = max((band[1] for band in former.bands if band), default=0)
    if highest >= layout.sfreq / 2:
        raise UserError(
            f"the base reads up to {highest:g} Hz, which a recording at {layout.sfreq:g} Hz "
            "cannot hold.",
            f"Record at more than {2 * highest:g} Hz, or pretrain with lower bands.",
        )
    config = {key: value for key, value in former.config.items() if key != "base_layout"}
    if shared != layout.channels:
        read = BaseLayout(
            channels=shared, shared=shared, sfreq=layout.sfreq, n_times=layout.n_times
        )
        config["base_layout"] = read.as_json()
    decoder = build_decoder(name, config, layout)
    inner = cast(PoolDecoder, behind_front_end(decoder))
    inner.carry_over(former, [former.layout.channels.index(one) for one in shared], classes)
    return decoder


def _ensemble(name: str, former: Ensemble, layout: Layout, classes: Classes) -> Decoder:
    """A member that holds no base, or none that suits, learns from the person alone."""
    members, refusals = [], []
    for at, (own_name, member) in enumerate(zip(former.names, former.members, strict=True)):
        notes = []
        if at in former.voting and known_channels(member):
            try:
                members.append(_carried(own_name, member, layout, classes))
                continue
            except UserError as error:
                refusals.append(error)
                notes.append(f"it starts without its base, since {error.cause}")
        config = {key: value for key, value in member.config.items() if key != "base_layout"}
        members.append(build_decoder(own_name, config, layout))
        members[-1].notes += notes
    if refusals and not any(member.has_base for member in members):
        raise refusals[0]
    configs = [{"name": own, **one.config} for own, one in zip(former.names, members, strict=True)]
    ensemble = cast(Ensemble, build_decoder(name, {**former.config, "members": configs}, layout))
    ensemble.set_members(members)
    return ensemble
