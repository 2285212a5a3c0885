"""EEGNet (Lawhern et al., 2018), layer for layer as braindecode builds it."""

from collections import OrderedDict
from typing import Annotated

from pydantic import Field, PositiveFloat
from torch import Tensor, nn

from rolandic.common.errors import UserError
from rolandic.data.layout import Layout
from rolandic.models.network import Auto, Count, Network, Share, own_band
from rolandic.models.networks.blocks import design_of
from rolandic.signal.filters import Band

FIRST_POOL, SECOND_POOL = 4, 8
SEPARABLE_LENGTH = 16
NORM_EPS = 1e-3


def _convolved_length(n_times: int, kernel_length: int) -> int:
    """Return the output's length. With an even kernel, the padding adds one sample."""
    return n_times + 1 - kernel_length % 2


def _along_time(n_in: int, n_out: int, length: int) -> nn.Conv2d:
    return nn.Conv2d(n_in, n_out, (1, length), padding=(0, length // 2), groups=n_in, bias=False)


class EEGNet(Network):
    """The compact convolutional network of Lawhern et al. (2018), as braindecode builds it.

    Parameters
    ----------
    band
        A zero-phase Butterworth band-pass in Hz, applied within the window. `auto` is 4-40 Hz for
        classes. For coordinates it is 8-200 Hz, as far as the sampling rate allows. The filter is
        skipped if it is `null`, or if preprocessing has already narrowed the signal to this band.
    n_temporal
        The number of temporal filters (F1 in the paper).
    depth
        The number of spatial filters for each temporal filter (D in the paper).
    n_pointwise
        The number of pointwise filters (F2 in the paper).
    kernel_length
        The length of a temporal filter in samples. `auto` is a quarter of a second.
    dropout
        The dropout probability.
    norm_momentum
        The momentum of batch normalisation. With braindecode's value of 0.01, the running
        statistics lag far behind when an epoch has only a few steps.
    spatial_max_norm
        The largest L2 norm that a spatial filter's weights may have.

    Attributes
    ----------
    layers : torch.nn.Sequential
        The named layers, from the input `(batch, 1, n_chans, n_times)` to the head's input.
    head : torch.nn.Linear
        The last layer.
    """

    def __init__(
        self,
        layout: Layout,
        band: Band | Auto | None = "auto",
        n_temporal: Count = 8,
        depth: Annotated[int, Field(ge=1, le=32)] = 2,
        n_pointwise: Count = 16,
        kernel_length: Annotated[int, Field(ge=1, le=2048)] | Auto = 64,
        dropout: Annotated[float, Field(ge=0, lt=1)] = 0.25,
        norm_momentum: Share = 0.1,
        spatial_max_norm: PositiveFloat = 1.0,
    ) -> None:
        super().__init__(layout, band=own_band(layout, band))
        if kernel_length == "auto":
            kernel_length = round(layout.sfreq / 4)
        pooled = _convolved_length(layout.n_times, kernel_length) // FIRST_POOL
        n_steps = _convolved_length(pooled, SEPARABLE_LENGTH) // SECOND_POOL
        if n_steps == 0:
            raise UserError(
                f"a trial of {layout.n_times} samples at {layout.sfreq:g} Hz is too short for "
                f"EEGNet's pooling, which needs {FIRST_POOL * SECOND_POOL} samples.",
                "Widen task.window, or raise the model's `resample`.",
            )

        def norm(n_signals: int) -> nn.BatchNorm2d:
            return nn.BatchNorm2d(n_signals, eps=NORM_EPS, momentum=norm_momentum)

        self.n_signals = n_signals = n_temporal * depth
        self.depth, self.n_pointwise = depth, n_pointwise
        self.n_taps, self.dropout = kernel_length, dropout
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
        self._design = design_of(self)

    @property
    def is_as_shipped(self) -> bool:
        return design_of(self) == self._design

    def scores(self, windows: Tensor) -> Tensor:
        return self.head(self.layers(windows[:, None]).flatten(1))
