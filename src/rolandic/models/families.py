"""The model families that a config or a saved model can name. Looking one up imports no torch."""

from collections.abc import Iterable, Mapping
from typing import Any

from rolandic.common.plugins import Registry
from rolandic.common.presets import preset

_NETWORKS = {
    "braindecode": "rolandic.models.networks.braindecode:Braindecode",
    "eegnet": "rolandic.models.networks.eegnet:EEGNet",
    "fbcnet": "rolandic.models.networks.fbcnet:FBCNet",
    "torch_module": "rolandic.models.networks.torch_module:TorchModule",
}
_CLOSED_FORM = {
    "csp": "rolandic.models.csp.csp:Csp",
    "cspb": "rolandic.models.csp.cspb:Cspb",
    "fbcnet_transfer": "rolandic.models.transfer.fbcnet_transfer:FBCNetTransfer",
    "fbcsp": "rolandic.models.csp.fbcsp:Fbcsp",
    "moabb_pipeline": "rolandic.models.moabb_pipeline:MoabbPipeline",
    "plane": "rolandic.models.regression.plane:PlaneRegression",
    "pls": "rolandic.models.regression.pls:Pls",
    "sklearn_pipeline": "rolandic.models.sklearn_pipeline:SklearnPipeline",
    "tangent": "rolandic.models.riemann.tangent:TangentSpace",
    "tangent_transfer": "rolandic.models.riemann.tangent_transfer:TangentTransfer",
    "trcsp": "rolandic.models.csp.trcsp:Trcsp",
    "two_stage_pls": "rolandic.models.regression.two_stage_pls:TwoStagePls",
}
FAMILIES = Registry(
    "model family",
    _NETWORKS | _CLOSED_FORM | {"ensemble": "rolandic.models.ensemble:Ensemble"},
    group="rolandic.models",
)


def is_network(family: str) -> bool:
    """Whether the family learns by gradient. One that is not built in is imported to find out."""
    if family in FAMILIES.built_in:
        return family in _NETWORKS
    from rolandic.models.decoder import Decoder
    from rolandic.models.network import Network

    return issubclass(FAMILIES.load(family, Decoder), Network)


def member_configs(members: Iterable[str | Mapping[str, Any]]) -> list[Mapping[str, Any]]:
    """An ensemble's members, with the config of each preset that is only named."""
    return [
        {"name": one, **preset("model", one)} if isinstance(one, str) else one for one in members
    ]
