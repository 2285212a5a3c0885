"""Which networks have kernels, and their compiled networks."""

from collections.abc import Callable, Sequence

from rolandic.data.windows import Windows
from rolandic.models.network import Network
from rolandic.models.networks.eegnet import EEGNet
from rolandic.models.networks.fbcnet import FBCNet
from rolandic.models.window_filter import BandPass
from rolandic.training.compiled.eegnet import compiled_eegnets
from rolandic.training.compiled.fbcnet import compiled_fbcnets
from rolandic.training.compiled.inputs import Inputs
from rolandic.training.compiled.network import CompiledNetwork

_COMPILERS: dict[type, Callable[..., Sequence[CompiledNetwork]]] = {
    FBCNet: compiled_fbcnets,
    EEGNet: compiled_eegnets,
}


def has_kernels(network: object) -> bool:
    """Return whether the network has kernels. A subclass has none, as it may compute otherwise."""
    return type(network) in _COMPILERS


def compile_networks(
    networks: Sequence[Network], windows: Windows, batch_size: int, own_filter: BandPass
) -> list[CompiledNetwork]:
    """Compile networks of one design, which then share the unfiltered `windows`.

    The windows may be longer than the networks' own. `own_filter` is for their full length.
    """
    first = networks[0]
    inputs = Inputs(windows, own_filter, first.layout.n_times)
    return list(_COMPILERS[type(first)](networks, inputs, min(batch_size, len(windows))))
