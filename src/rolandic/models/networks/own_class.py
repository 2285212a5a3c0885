"""A user's subclass of Decoder, such as a variant of FBCNet, that a `_target_` names.

It is the model itself, with no wrapper around it, so all its own methods take effect.
"""

from functools import partial
from typing import Any, cast

from rolandic.common.errors import UserError
from rolandic.common.settings import Settings
from rolandic.data.layout import Layout
from rolandic.models.config import ModelConfig
from rolandic.models.decoder import Decoder
from rolandic.models.network import Network
from rolandic.models.networks.construction import (
    built,
    called,
    channels_for,
    sizes_for,
    with_data_keywords,
)
from rolandic.models.networks.foreign import try_out
from rolandic.models.networks.given_weights import GivenWeights
from rolandic.models.own_config import keywords_of
from rolandic.models.window_filter import BandPass
from rolandic.signal.filters import Band

_CONTRACT = (
    "The class is built with the layout and then its options. A Network's `scores` must map "
    "(batch, n_chans, n_times) to one tensor (batch, n_outputs). To return features as well, "
    "define `scores_and_features`."
)


class _InFront(Settings):
    band: Band


def own_decoder(config: ModelConfig, construct: "partial[Any]", layout: Layout) -> Decoder:
    """Return the user's decoder. `construct` already has the options that it inherits."""
    kind = config.decoder_class
    options = {key: value for key, value in config.options.items() if key not in construct.keywords}
    del options["factory"]
    is_network, named = issubclass(kind, Network), keywords_of(kind)
    weights = options.pop("weights", None) if is_network else None
    band = options.pop("band", None) if is_network and "band" not in named else None
    keywords = channels_for(kind, layout) | sizes_for(kind, layout, named=True)
    keywords.pop("layout", None)
    keywords |= with_data_keywords(options, layout)

    make = partial(called, partial(construct, layout), keywords)
    decoder = cast(Decoder, built(kind.__name__, make, _CONTRACT))
    decoder.savable = False  # type: ignore[misc]
    if isinstance(decoder, Network):
        if band is not None:
            decoder.band = _InFront.parse({"band": band}, f"model.{config.name}").band
            decoder.own_filter = BandPass(layout, decoder.band)
        _require_trainable(decoder, kind.__name__)
        if weights:
            decoder.notes += GivenWeights.at(weights).load_into(decoder, layout)
    return decoder


def _require_trainable(network: Network, name: str) -> None:
    if type(network).forward is not Network.forward:
        raise UserError(
            f"{name} defines `forward`, but a Network is trained through `scores`.",
            "Rename that method to `scores`.",
        )
    try_out(network, name, _CONTRACT)
    weights = dict(network.named_parameters(remove_duplicate=False))
    for weight, longest in network.max_norms.items():
        if weight not in weights:
            raise UserError(
                f"{name} no longer has {weight}, which has a max-norm of {longest:g}.",
                f'In its constructor, call self.max_norms.pop("{weight}"), and add the weight '
                "that replaces it to self.max_norms.",
            )
