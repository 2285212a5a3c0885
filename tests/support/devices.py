"""A simulated GPU. Its tensors say that they are on the `meta` device, but the CPU computes them.

Like CUDA, it refuses to mix its tensors with the host's, and it notes each time that CUDA would
make the host wait.
"""

import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import torch
from pytorch_lightning import accelerators
from pytorch_lightning.strategies import SingleDeviceStrategy
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

from rolandic.training import filtered_trials

DEVICE = torch.device("meta")
TRAINER = {"accelerator": "auto"}

# The size of their result, or their result itself, must reach the host.
_READ_BACK = ("_local_scalar_dense", "nonzero", "masked_select", "equal", "bincount", "_unique2")
_INDEXING = ("index", "index_put", "index_put_", "_index_put_impl_")
_WITHIN_AN_EPOCH = {
    ("training_epoch_loop", "advance"),
    ("evaluation_loop", "_evaluation_step"),
    ("fetchers", "__next__"),
}


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        tensor = cls._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=DEVICE, **layout
        )
        tensor.held = values
        return tensor

    def __repr__(self):
        return f"Remote({self.held})"

    def __deepcopy__(self, memo):
        values = self.detach().clone()
        is_weight = isinstance(self, torch.nn.Parameter)
        return torch.nn.Parameter(values, self.requires_grad) if is_weight else values

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        raise RuntimeError("a tensor is still on the simulated device")


class SimulatedGpu(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.waits, self.uploaded_bytes = [], 0  # within epochs
        self.n_operations = 0

    def wait(self, cause):
        if place := _place_within_an_epoch():
            self.waits.append(f"{cause} in {place}")

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), operation.overloadpacket.__name__
        tensors = [one for one in tree_leaves((args, kwargs)) if isinstance(one, torch.Tensor)]
        remote = {id(one.held): one for one in tensors if isinstance(one, Remote)}
        target = args[0].device if name == "copy_" else kwargs.get("device")
        ends_there = bool(remote) if target is None else target == DEVICE
        if not (remote or ends_there):
            return operation(*args, **kwargs)
        self.n_operations += 1
        on_host = [one for one in tensors if not isinstance(one, Remote)]
        if name in ("_to_copy", "copy_"):
            if not ends_there:
                self.wait("a copy to the host")
            elif on_host:
                self.uploaded_bytes += on_host[0].nbytes * bool(_place_within_an_epoch())
                if not (kwargs.get("non_blocking") or args[2:] == (True,)):
                    self.wait("a blocking copy")
        elif name in _READ_BACK:
            self.wait(name)
        elif name in _INDEXING:
            indices = [one for one in args[1] if one is not None]
            assert isinstance(args[0], Remote), "the host's tensor has an index on the device"
            if any(one.is_cpu or one.dtype == torch.bool for one in indices):
                self.wait("a mask or an index on the host")
        elif any(one.dim() and one.numel() for one in on_host):
            raise RuntimeError(f"{name} mixes the host's tensors with the device's")
        if "device" in kwargs:
            kwargs["device"] = torch.device("cpu")
        args, kwargs = tree_map(lambda one: getattr(one, "held", one), (args, kwargs))

        def handed_back(one):
            if not (isinstance(one, torch.Tensor) and ends_there):
                return one
            return remote[id(one)] if id(one) in remote else Remote(one)

        return tree_map(handed_back, operation(*args, **kwargs))


class _Constructors(TorchFunctionMode):
    """On the `meta` device, torch would drop the values that these are given."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if function is torch.Tensor.new_tensor and args[0].is_meta:
            return torch.tensor(args[1], dtype=args[0].dtype).to(DEVICE)
        if function in (torch.tensor, torch.as_tensor) and str(kwargs.get("device")) == "meta":
            return function(*args, **kwargs | {"device": None}).to(DEVICE)
        if function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and args[0].is_meta:
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            index = [torch.tensor(i) if isinstance(i, list | np.ndarray) else i for i in index]
            rest = [one if torch.is_tensor(one) else args[0].new_full((), one) for one in args[2:]]
            args = (args[0], tuple(index), *rest)
        return function(*args, **kwargs)


@contextmanager
def simulated_gpu(room=2**30):
    """Have every Trainer with `TRAINER`'s options train on it, with `room` bytes for trials."""
    with pytest.MonkeyPatch.context() as patch, _Constructors(), SimulatedGpu() as gpu:
        for real in (accelerators.CUDAAccelerator, accelerators.MPSAccelerator):
            patch.setattr(real, "is_available", staticmethod(lambda: False))
        patch.setattr(accelerators.CPUAccelerator, "setup_device", lambda *_: None)
        patch.setattr(SingleDeviceStrategy, "root_device", DEVICE)
        patch.setattr(filtered_trials, "room_on", lambda device: room)
        patch.setattr("rolandic.training.lightning.loop.available_cores", lambda: 1)
        yield gpu


def _place_within_an_epoch():
    """Return the innermost caller outside torch, if Lightning is fetching or taking a step."""
    frame, place = sys._getframe(), None
    while frame := frame.f_back:
        file = Path(frame.f_code.co_filename)
        if not (place or "torch" in file.parts or str(file) == __file__):
            place = f"{file.name}:{frame.f_lineno}"
        if (file.stem, frame.f_code.co_name) in _WITHIN_AN_EPOCH:
            return place
    return None
