"""The public names for writing a model: the base classes, our networks and their blocks."""

from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.models.classifiers import Lda
from rolandic.models.decoder import ClosedFormDecoder, Decoder, Split, Trainer
from rolandic.models.network import Network
from rolandic.models.networks.blocks import FilterBank, SpatialFilters, Variance
from rolandic.models.networks.eegnet import EEGNet
from rolandic.models.networks.fbcnet import FBCNet
from rolandic.models.pool import Pool
from rolandic.models.riemann import matrix_log
from rolandic.models.window_filter import BandPass, WindowFilter
from rolandic.signal.filters import Band
from rolandic.training.losses.step import Step

__all__ = [
    "Band",
    "BandPass",
    "ClosedFormDecoder",
    "Decoder",
    "EEGNet",
    "FBCNet",
    "FilterBank",
    "Layout",
    "Lda",
    "Network",
    "Pool",
    "SpatialFilters",
    "Split",
    "Step",
    "Trainer",
    "Trials",
    "Variance",
    "WindowFilter",
    "matrix_log",
]
