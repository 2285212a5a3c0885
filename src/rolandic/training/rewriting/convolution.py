"""Convolutions that run over time alone, in the form that is fastest on a CPU.

Networks write them as convolutions of images, for which torch's kernels are tuned: many planes,
and a few taps.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from rolandic.training.rewriting.fir import filtered

Setting = int | Sequence[int]  # a stride, a dilation or a padding, for all axes or for each
Padding = tuple[int, int]  # zeros before and after an axis

_LONG = 12  # taps, below which torch's own convolution is as quick
_FEW_OUTPUTS = 2  # of each plane; more of them fill the vectors of torch's own
_FEWEST_SAMPLES = 16
# An FFT pays from these taps on, if a sample of each channel takes part in this many products.
_FFT_TAPS, _FFT_PRODUCTS = 16, 250
_FFT_PAIRS_A_SAMPLE = 16  # of inputs and outputs, whose taps must be transformed too


def convolution_over_time(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Setting = 1,
    padding: Setting | str = 0,
    dilation: Setting = 1,
    groups: int = 1,
) -> Tensor | None:
    """Return this `conv1d` or `conv2d`, if it treats an image's rows alike or spans them all."""
    if input.dim() != weight.dim() or not (is_one(stride) and is_one(dilation)):
        return None
    if input.shape[1] != groups * weight.shape[1]:
        return None  # so that torch names the mistake
    pads = paddings(padding, weight.shape[2:])
    if input.dim() == 3:
        image = _of_rows(input[:, :, None], weight[:, :, None], pads[0], groups)
        return None if image is None else _with_bias(image, bias)[:, :, 0]
    for across, along in ((2, 3), (3, 2)):
        if weight.shape[along] > 1 and not any(pads[across - 2]):
            rows, taps = input.movedim(along, 3), weight.movedim(along, 3)
            if (image := _of_rows(rows, taps, pads[along - 2], groups)) is not None:
                return _with_bias(image, bias).movedim(3, along).contiguous()
    return None


def convolved(signal: Tensor, weight: Tensor) -> Tensor:
    """Return `conv1d(signal, weight)`."""
    pays = _fft_pays(weight, 1, signal.shape[2] - weight.shape[2] + 1)
    return (_by_fft if pays else torch.conv1d)(signal, weight)


def for_each_axis(setting: Setting, n_axes: int) -> list[int]:
    sizes = list(setting) if isinstance(setting, Sequence) else [setting]
    return sizes * (n_axes // len(sizes))


def is_one(setting: Setting) -> bool:
    return set(for_each_axis(setting, 2)) == {1}


def paddings(padding: Setting | str, kernel: Sequence[int]) -> list[Padding]:
    """Return the zeros on both sides of each axis, for an undilated kernel."""
    if isinstance(padding, str):
        return [((size - 1) // 2, size // 2) if padding == "same" else (0, 0) for size in kernel]
    return [(side, side) for side in for_each_axis(padding, len(kernel))]


def _of_rows(image: Tensor, weight: Tensor, pad: Padding, groups: int) -> Tensor | None:
    """Return the convolution of (batch, planes, rows, samples), if a quicker form suits it."""
    (batch, n_planes, n_rows, n_samples), (n_outputs, _, height, n_taps) = image.shape, weight.shape
    if (n_times := n_samples + sum(pad) - n_taps + 1) < max(_FEWEST_SAMPLES, n_taps // 2):
        return None
    if height == n_rows > 1 and n_planes == 1:
        return convolved(functional.pad(image[:, 0], pad), weight[:, 0])[:, :, None]
    if height > 1 or n_rows > n_samples:
        return None
    if groups == n_planes and n_taps >= _LONG and n_outputs <= _FEW_OUTPUTS * n_planes:
        rows = image[:, :, None].expand(-1, -1, n_outputs // n_planes, -1, -1).flatten(1, 3)
        taps = weight.flatten(1).repeat_interleave(n_rows, dim=0)
        return filtered(rows, taps, pad[0], n_times).unflatten(1, (n_outputs, n_rows))
    if groups == 1 and _fft_pays(weight[:, :, 0], n_rows, n_times):
        rows = functional.pad(image, pad).transpose(1, 2).flatten(0, 1)
        return _by_fft(rows, weight[:, :, 0]).unflatten(0, (batch, n_rows)).transpose(1, 2)
    return None


def _with_bias(image: Tensor, bias: Tensor | None) -> Tensor:
    return (image if bias is None else image + bias[:, None, None]).contiguous()


def _fft_pays(weight: Tensor, n_rows: int, n_times: int) -> bool:
    """Return whether an FFT is faster. It ignores the batch size, so the check sees the same."""
    n_outputs, n_inputs, n_taps = weight.shape
    return (
        _FFT_TAPS <= n_taps < n_times / 4
        and weight.numel() > _FFT_PRODUCTS * (n_inputs + n_outputs)
        and n_inputs * n_outputs <= _FFT_PAIRS_A_SAMPLE * n_rows * n_times
    )


def _by_fft(signal: Tensor, weight: Tensor) -> Tensor:
    """Convolve in overlapping blocks, each frequency of which is one product of matrices."""
    n_taps = weight.shape[2]
    length = 1 << (3 * n_taps).bit_length()
    hop, n_times = length - n_taps + 1, signal.shape[2] - n_taps + 1
    blocks = functional.pad(signal, (0, -n_times % hop)).unfold(2, length, hop)
    spectra = torch.fft.rfft(blocks).permute(3, 0, 2, 1).flatten(1, 2)
    responses = torch.fft.rfft(weight, length).permute(2, 1, 0).conj_physical()
    products = (spectra @ responses).unflatten(1, (len(signal), -1)).permute(1, 3, 2, 0)
    result: Tensor = torch.fft.irfft(products, length)
    return result[..., :hop].flatten(2)[..., :n_times]
