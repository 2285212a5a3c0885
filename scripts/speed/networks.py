"""FBCNet and EEGNet against braindecode's, for equal numbers of passes over trials."""

import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from rolandic.common.csv_files import read_csv
from rolandic.common.threads import available_cores
from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.models.decoder import Split
from rolandic.models.registry import build_decoder
from rolandic.training.fit import fit_decoders
from rolandic.training.job import FitJob
from speed import Row, physionet, run_command, seconds, speed_up

SHAPES = {"30 x 1000": (30, 1000, 250.0), "64 x 481": (64, 481, 160.0)}
N_TRIALS, N_FOLDS, N_EPOCHS, BATCH = 100, 10, 60, 16
N_VALIDATION = N_TRIALS // N_FOLDS
PEER_SECONDS = 2.0


def _noise(shape: str) -> Trials:
    n_chans, n_times, sfreq = SHAPES[shape]
    channels = tuple(f"E{number}" for number in range(n_chans))
    layout = Layout(channels=channels, sfreq=sfreq, n_times=n_times, outputs=("left", "right"))
    windows = np.random.default_rng(0).normal(0, 10, (N_TRIALS, n_chans, n_times))
    return Trials.from_arrays(windows, np.arange(N_TRIALS) % 2, layout)


def _our_fit(family: str, trials: Trials, n_epochs: int) -> None:
    """Each fold trains on nine tenths and is validated on the rest, after every epoch."""
    config = {"family": family, "patience": n_epochs, "max_epochs": n_epochs, "refit_epochs": 0}
    rows = np.arange(N_TRIALS)
    splits = [Split(rows, seed, part) for seed, part in enumerate(np.split(rows, N_FOLDS))]
    fit_decoders(FitJob(partial(build_decoder, family, config, trials.layout), trials, splits))


def _peer(name: str, layout: Layout) -> nn.Module:
    sizes = {"n_chans": layout.n_chans, "n_times": layout.n_times, "n_outputs": 2}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from braindecode.models import EEGNet, FBCNet

        if name == "eegnet":
            return EEGNet(**sizes)
        same_size = {"n_filters_spat": 4, "temporal_layer": "VarLayer", "stride_factor": 1}
        return FBCNet(**sizes, **same_size, sfreq=layout.sfreq, activation=nn.ELU)


def _typical_seconds(step: Callable[[], object]) -> float:
    step()
    times, deadline = [], time.perf_counter() + PEER_SECONDS
    while len(times) < 5 or time.perf_counter() < deadline:
        times.append(seconds(step))
    return float(np.median(times))


@cache
def _peer_seconds(name: str, shape: str, *, filtered: bool = False) -> tuple[float, float]:
    """braindecode's time in a bare loop to train on one trial, and to score one."""
    torch.set_num_threads(available_cores())
    trials = _noise(shape)
    model = _peer(name, trials.layout)
    windows, labels = (torch.from_numpy(a[:BATCH]) for a in (trials.windows, trials.targets))
    if filtered:
        windows = model.get_submodule("spectral_filtering")(windows)
        model.spectral_filtering = nn.Identity()
    optimiser = torch.optim.Adam(model.parameters(), 1e-3)

    def learn() -> None:
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(windows), labels).backward()
        optimiser.step()

    @torch.no_grad()
    def score() -> Tensor:
        return model(windows)

    learning = _typical_seconds(learn)
    model.eval()
    return learning / BATCH, _typical_seconds(score) / BATCH


def _ten_folds(shape: str) -> Iterator[Row]:
    trials = _noise(shape)
    passes = N_FOLDS * N_EPOCHS * np.array([N_TRIALS - N_VALIDATION, N_VALIDATION])
    method = (
        f"{N_FOLDS} folds x {N_EPOCHS} epochs on {N_TRIALS} trials of noise, with Lightning and "
        "validation, compiled beforehand; braindecode's time is scaled up from its median step"
    )
    for family, title, target in (("fbcnet", "FBCNet", 20), ("eegnet", "EEGNet", 5)):
        _our_fit(family, trials, 1)
        ours = seconds(partial(_our_fit, family, trials, N_EPOCHS))
        peer = float(passes @ _peer_seconds(family, shape))
        yield speed_up(f"10-fold {title} fit, {shape}", ours, peer, target, method)
        if family == "fbcnet":
            peer = float(passes @ _peer_seconds(family, shape, filtered=True))
            what = f"10-fold FBCNet fit, {shape}, braindecode's input filtered beforehand"
            yield speed_up(what, ours, peer, None, "the same fit; the peer's filtering is free")


def _whole_command() -> Row:
    with tempfile.TemporaryDirectory() as out:
        usage = run_command(
            *("benchmark", *physionet(8), "model=fbcnet", "protocol=within_session"),
            *("preprocess=moabb", "seed=42", f"out={out}"),
        )
        folds, curves = (read_csv(Path(out) / f"{name}.csv") for name in ("folds", "curves"))
    epochs = curves.merge(folds[["subject", "fold", "train_trials"]], on=["subject", "fold"])
    validated = 0.2 * epochs["train_trials"]
    trained = epochs["train_trials"] - validated * (epochs["stage"] == 1)
    peer = float(np.array([trained.sum(), validated.sum()]) @ _peer_seconds("fbcnet", "64 x 481"))
    method = (
        f"new process, cold data cache, compiled beforehand, {len(epochs)} epochs in all, peak "
        f"{usage.peak_gb:.1f} GB; braindecode's time is scaled up from its median step"
    )
    return speed_up("whole fbcnet command, 8 PhysioNet subjects", usage.seconds, peer, 20, method)


def measure() -> Iterator[Row]:
    for shape in SHAPES:
        yield from _ten_folds(shape)
    yield _whole_command()
