"""What a fitted decoder's last layer reads, for analyses and models that build on it."""

import torch
from torch import Tensor

from rolandic.common.errors import UserError
from rolandic.models.classifiers import FeatureClassifier
from rolandic.models.covariance import matrix_log
from rolandic.models.decoder import ClosedFormDecoder, Decoder
from rolandic.models.ensemble import Ensemble
from rolandic.models.network import Network
from rolandic.models.regression.pls import Pls
from rolandic.models.riemann import TangentTransfer
from rolandic.models.transfer.front_end import WithFrontEnd
from rolandic.models.transfer.recalibration import Recalibrated


def features_of(decoder: Decoder, windows: Tensor) -> Tensor:
    """Return a row of features for each window.

    Crops give their mean. Seeds, an ensemble's members and the fits of several days give theirs
    side by side.
    """
    match decoder:
        case WithFrontEnd():
            return features_of(decoder.decoder, decoder.spatial @ decoder.signals(windows))
        case Recalibrated():
            fits = [features_of(one.decoder, one.signals(windows)) for one in decoder.earlier_fits]
            fits += [features_of(decoder.latest, windows)] if decoder.has_latest else []
            return torch.cat([one.float() for one in fits], dim=1)
        case Ensemble():
            members = (decoder.members[at] for at in decoder.voting)
            return torch.cat([features_of(one, windows).float() for one in members], dim=1)
        case Network():
            filtered = decoder.own_filter(windows)
            return torch.cat([_of_network(one, filtered) for one in decoder.replicas], dim=1)
        case Pls():
            return decoder.standardised(decoder.features(windows))
        case TangentTransfer():
            aligned = decoder.alignment @ decoder.features(windows) @ decoder.alignment
            return matrix_log(aligned).flatten(1)
        case ClosedFormDecoder():
            if (read := _classified(decoder, windows)) is not None:
                return read
    raise UserError(
        f"{decoder.config.name} has no last layer, so it has no features to return.",
        "Features are available from networks, and from CSP, tangent-space and PLS models.",
    )


def _of_network(network: Network, windows: Tensor) -> Tensor:
    core = network.core
    crops = [windows[..., at : at + core.layout.n_times] for at in network.crop_starts or [0]]
    return torch.stack([core.scores_and_features(crop)[1] for crop in crops]).mean(dim=0)


def _classified(decoder: ClosedFormDecoder, windows: Tensor) -> Tensor | None:
    """Return what the decoder's classifier reads. A user's decoder without one has `features`."""
    head = next((one for one in decoder.modules() if isinstance(one, FeatureClassifier)), None)
    if head is None:
        is_ours = type(decoder).__module__.startswith("rolandic.models.")
        return None if is_ours else decoder.features(windows).flatten(1)
    read: list[Tensor] = []
    with head.register_forward_pre_hook(lambda _, inputs: read.append(inputs[0])):
        decoder(windows)
    return read[0].flatten(1) if read else None
