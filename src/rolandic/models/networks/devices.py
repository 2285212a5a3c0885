"""Computing on any device without waiting for it, and in 32 bits where that matters."""

import copy
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch
from torch import Tensor, nn

from rolandic.common.arrays import Array
from rolandic.common.errors import DeviceFullError, is_device_full

HOST = torch.device("cpu")
# Scoring runs in threads. They would multiply its memory, and Apple's GPU does not allow them.
_ONE_AT_A_TIME = threading.Lock()


def sent(values: Array | Tensor, device: torch.device) -> Tensor:
    """Return the values on the device. On the CPU they are not copied.

    An ordinary copy to a GPU, and an index that lies on the host, wait for all of its earlier work.
    A copy from pinned memory does not. Apple's GPU has none, and would read the values too late.
    """
    tensor = torch.as_tensor(values)
    if tensor.is_cpu and device.type == "cuda":
        tensor = tensor.contiguous().pin_memory()
    return tensor.to(device, non_blocking=device.type not in ("cpu", "mps"))


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Suspend mixed precision. In 16 bits, slow drifts would drown the rhythms."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


def at_least_32_bits(signals: Tensor) -> Tensor:
    return signals.float() if signals.dtype in (torch.float16, torch.bfloat16) else signals


@contextmanager
def own_generators(seed: int, device: torch.device = HOST) -> Iterator[None]:
    """Seed torch's generators of the CPU and the current device, and put them back afterwards."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        if device.type not in ("cuda", "mps"):
            yield
            return
        with torch.random.fork_rng(devices=[device], device_type=device.type):
            torch.get_device_module(device).manual_seed(seed)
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
    """A copy of a fitted network on a device. Its windows and its scores are on the host."""

    def __init__(self, network: nn.Module, device: torch.device) -> None:
        super().__init__()
        with _ONE_AT_A_TIME, within_device_memory():
            self.network, self._device = copy.deepcopy(network).to(device), device

    def forward(self, windows: Tensor) -> Tensor:
        with _ONE_AT_A_TIME, within_device_memory():
            scores: Tensor = self.network(windows.to(self._device))
            return scores.cpu()
