"""EEGNet (Lawhern et al., 2018), layer for layer as braindecode builds it."""

from collections import OrderedDict
from typing import Annotated

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt
from torch import Tensor, nn

from rolandic.common.errors import UserError
from rolandic.data.layout import Layout
from rolandic.models.network import (
    Auto,
    Count,
    Network,
    Recipe,
    Share,
    epoch_limits,
    own_band,
)
from rolandic.models.window_filter import BandPass
from rolandic.signal.filters import Band

FIRST_POOL, SECOND_POOL = 4, 8
SEPARABLE_LENGTH = 16
NORM_EPS = 1e-3


def _convolved_length(n_times: int, kernel_length: int) -> int:
    """Half a kernel of padding on each side adds a sample where the kernel's length is even."""
    return n_times + 1 - kernel_length % 2


def _along_time(n_in: int, n_out: int, length: int) -> nn.Conv2d:
    return nn.Conv2d(n_in, n_out, (1, length), padding=(0, length // 2), groups=n_in, bias=False)


class EEGNet(Network):
    """`n_temporal`, `depth` and `n_pointwise` are the paper's F1, D and F2."""

    def __init__(
        self,
        layout: Layout,
        band: Band | Auto | None = "auto",
        n_temporal: Count = 8,
        depth: Annotated[int, Field(ge=1, le=32)] = 2,
        n_pointwise: Count = 16,
        kernel_length: Annotated[int, Field(ge=1, le=2048)] = 64,
        dropout: Annotated[float, Field(ge=0, lt=1)] = 0.25,
        norm_momentum: Share = 0.1,
        spatial_max_norm: PositiveFloat = 1.0,
        lr: PositiveFloat = 1e-3,
        batch_size: PositiveInt = 16,
        patience: PositiveInt | Auto = "auto",
        max_epochs: PositiveInt | Auto = "auto",
        refit_epochs: NonNegativeInt | Auto = "auto",
        validation_share: Share = 0.2,
    ) -> None:
        patience, max_epochs, refit_epochs = epoch_limits(
            layout, (patience, max_epochs, refit_epochs), for_classes=(100, 500, 200)
        )
        recipe = Recipe(lr, batch_size, patience, max_epochs, refit_epochs, validation_share)
        super().__init__(layout, recipe)
        pooled = _convolved_length(layout.n_times, kernel_length) // FIRST_POOL
        n_steps = _convolved_length(pooled, SEPARABLE_LENGTH) // SECOND_POOL
        if n_steps == 0:
            raise UserError(
                f"a trial of {layout.n_times} samples is too short for EEGNet's pooling.",
                f"Widen task.window to {FIRST_POOL * SECOND_POOL} samples or more.",
            )

        def norm(n_signals: int) -> nn.BatchNorm2d:
            return nn.BatchNorm2d(n_signals, eps=NORM_EPS, momentum=norm_momentum)

        self.n_signals = n_signals = n_temporal * depth
        self.depth, self.n_pointwise = depth, n_pointwise
        self.n_taps, self.dropout = kernel_length, dropout
        self.band_pass = BandPass(layout, own_band(layout, band))
        layers = OrderedDict[str, nn.Module](
            temporal=_along_time(1, n_temporal, kernel_length),
            temporal_norm=norm(n_temporal),
            spatial=nn.Conv2d(
                n_temporal, n_signals, (layout.n_chans, 1), groups=n_temporal, bias=False
            ),
            spatial_norm=norm(n_signals),
            first_elu=nn.ELU(),
            first_pool=nn.AvgPool2d((1, FIRST_POOL)),
            first_dropout=nn.Dropout(dropout),
            depthwise=_along_time(n_signals, n_signals, SEPARABLE_LENGTH),
            pointwise=nn.Conv2d(n_signals, n_pointwise, 1, bias=False),
            separable_norm=norm(n_pointwise),
            second_elu=nn.ELU(),
            second_pool=nn.AvgPool2d((1, SECOND_POOL)),
            second_dropout=nn.Dropout(dropout),
        )
        self.layers = nn.Sequential(layers)
        self.head = nn.Linear(n_pointwise * n_steps, layout.n_outputs)
        nn.init.zeros_(self.head.bias)
        self.max_norms = {"layers.spatial.weight": spatial_max_norm}
        self.constrain()

    def scores(self, windows: Tensor) -> Tensor:
        return self.head(self.layers(self.band_pass(windows)[:, None]).flatten(1))


DECODER = EEGNet
