"""Helpers for devices: copies that do not block, full precision, and random generators."""

import copy
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch
from torch import Tensor, nn

from rolandic.common.arrays import Array
from rolandic.common.errors import DeviceFullError, is_device_full

HOST = torch.device("cpu")
_GPUS = ("cuda", "mps")
# Scoring runs in threads. They would multiply its memory, and Apple's GPU does not allow them.
_ONE_AT_A_TIME = threading.Lock()


def sent(values: Array | Tensor, device: torch.device) -> Tensor:
    """Return the values on the device. On the CPU they are not copied.

    An ordinary copy to a GPU, or indexing with a CPU tensor, waits for all of the GPU's earlier
    work. A copy from pinned memory does not wait. Apple's GPU has no pinned memory, so a copy to it
    must block.
    """
    tensor = torch.as_tensor(values)
    if tensor.is_cpu and device.type == "cuda":
        tensor = tensor.contiguous().pin_memory()
    return tensor.to(device, non_blocking=device.type not in ("cpu", "mps"))


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Suspend mixed precision and TF32 products, whose rounding of drifts would mask rhythms."""
    kind = device.type
    is_mixed = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    with (
        torch.autocast(kind, enabled=False) if is_mixed else nullcontext(),
        nullcontext() if torch.compiler.is_compiling() else _exact_products(device),
    ):
        yield


@contextmanager
def _exact_products(device: torch.device) -> Iterator[None]:
    """Suspend `set_float32_matmul_precision`, which Lightning advises. It holds for all threads."""
    products = (torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn).matmul
    if (before := products.fp32_precision) not in ("tf32", "bf16"):
        yield
        return
    products.fp32_precision = "ieee"
    try:
        yield
    finally:
        products.fp32_precision = before


def at_least_32_bits(signals: Tensor) -> Tensor:
    return signals.float() if signals.dtype in (torch.float16, torch.bfloat16) else signals


def seed_generators(seed: int, device: torch.device = HOST) -> None:
    """Seed torch's generators of the CPU and this device. `manual_seed` would reach every GPU."""
    torch.default_generator.manual_seed(seed)
    if device.type in _GPUS:
        state = torch.Generator(device).manual_seed(seed).get_state()
        torch.get_device_module(device).set_rng_state(state, device)


@contextmanager
def own_generators(seed: int, device: torch.device = HOST) -> Iterator[None]:
    """Seed the generators of the CPU and this device, and put them back afterwards."""
    gpus, kind = ([device], device.type) if device.type in _GPUS else ([], None)
    with torch.random.fork_rng(gpus, device_type=kind):
        seed_generators(seed, device)
        yield


@contextmanager
def within_device_memory() -> Iterator[None]:
    """Turn a device's lack of memory into an error that names the remedy."""
    try:
        yield
    except Exception as error:
        if is_device_full(error):
            raise DeviceFullError from None
        raise


class OnDevice(nn.Module):
    """A copy of a fitted network on a device. Its input and output stay on the CPU."""

    def __init__(self, network: nn.Module, device: torch.device) -> None:
        super().__init__()
        with _ONE_AT_A_TIME, within_device_memory():
            self.network, self._device = copy.deepcopy(network), device
            for part in self.network.modules():  # a LightningModule notes only its own move
                part.to(device)

    def forward(self, windows: Tensor) -> Tensor:
        with _ONE_AT_A_TIME, within_device_memory():
            scores: Tensor = self.network(windows.to(self._device))
            return scores.cpu()
