"""Networks on a GPU against braindecode's `EEGClassifier` on the same one."""

from collections.abc import Iterator

import torch

from speed import SHAPES, Row, Skipped, speed_up
from speed.architectures.fits import compared, method

NAMES = ("EEGNet", "ShallowFBCSPNet", "ATCNet", "EEGConformer")
N_EPOCHS = 200


def measure() -> Iterator[Row]:
    """Both sides read their losses in each epoch, so the device has finished when they return."""
    if torch.cuda.is_available():
        device, hardware = "cuda", torch.cuda.get_device_name(0)
    elif torch.backends.mps.is_available():
        device, hardware = "mps", "Apple's GPU"
    else:
        raise Skipped("there is no GPU")
    for shape in SHAPES:
        for name in NAMES:
            ours, theirs = compared(name, shape, N_EPOCHS, device)
            what = f"{name} on {hardware} against EEGClassifier, {shape}"
            yield speed_up(what, ours, theirs, None, method(N_EPOCHS))
