"""Which twin trains which network."""

from collections.abc import Sequence
from typing import cast

from rolandic.common.arrays import Array
from rolandic.data.trials import SlidingWindows
from rolandic.models.eegnet import EEGNet
from rolandic.models.fast.eegnet import eegnet_twins
from rolandic.models.fast.fbcnet_mixing import mixing_twins
from rolandic.models.fast.twin import Twin
from rolandic.models.fbcnet import FBCNet
from rolandic.models.network import Network


def twins_of(networks: Sequence[Network], windows: Array | SlidingWindows) -> Sequence[Twin]:
    """A twin for each of these networks of one configuration; none if their family has none."""
    first = networks[0]
    if type(first) is EEGNet:
        return eegnet_twins(cast(Sequence[EEGNet], networks), windows)
    if type(first) is FBCNet:
        return mixing_twins(cast(Sequence[FBCNet], networks), windows)
    return []
