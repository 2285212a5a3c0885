"""One FBCNet decision from the ONNX file and on the live path, and memory over a live hour."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from itertools import count
from pathlib import Path

import numpy as np
import psutil
import torch
from braindecode.models import FBCNet

from rolandic.cli.config_arguments import compose_command
from rolandic.common.arrays import Array
from rolandic.config.options import tasks_from
from rolandic.data.preprocessing.conform import at_rate
from rolandic.data.preprocessing.intake import with_channels
from rolandic.data.source import open_source
from rolandic.deploy.cues import Cue
from rolandic.deploy.export import export
from rolandic.deploy.saved_model import SavedModel, load
from rolandic.evaluation.protocols import Protocol
from rolandic.models.threads import one_thread_each
from rolandic.online.decoder import Decision, LiveDecoder
from rolandic.online.session import DecisionLog
from rolandic.online.sources import Amplifier, Description
from rolandic.workflows.train import train
from speed import Row, require_decisions, seconds, speed_up

# The weights' values do not change the time, so a moment's training will do.
_TRAINING = (
    *("dataset=sim_within_limb", "dataset.n_subjects=1", "dataset.n_trials=10", "model=fbcnet"),
    *("trainer.max_epochs=1", "trainer.fast=false", "protocol.n_folds=2"),
)
_SELF_PACED = ("protocol=self_paced", "commands.step=0.1", "commands.attempt=[0.5,3]")
_STEP, _HOUR, _TRIAL_EVERY = 0.1, 36_000, 80  # seconds; steps; steps


def call_times(function: Callable[[], object], repeats: int) -> Array:
    """Seconds for each call, after fifty that warm up and fill the live window."""
    return np.array([seconds(function) for _ in range(50 + repeats)])[50:]


def latency_row(what: str, times: Array, method: str) -> Row:
    median, slow = np.percentile(times, [50, 99]) * 1e3
    return Row(what, f"median {median:.2f} ms, 99th percentile {slow:.2f} ms", method=method)


def _against_braindecode(model: SavedModel) -> Iterator[Row]:
    layout = model.manifest.layout
    window = np.random.default_rng(0).normal(0, 10, (1, layout.n_chans, layout.n_times))
    window = window.astype(np.float32)
    peer = FBCNet(
        n_chans=layout.n_chans,
        n_outputs=layout.n_outputs,
        n_times=layout.n_times,
        sfreq=layout.sfreq,
        n_bands=9,
        n_filters_spat=4,
        temporal_layer="VarLayer",
        stride_factor=1,
    ).eval()
    with one_thread_each(), torch.inference_mode():
        theirs = call_times(lambda: peer(torch.from_numpy(window)), 200)
        ours = call_times(lambda: model.answer(window), 2000)
    size = f"{layout.n_chans} channels x {layout.n_times} samples, 9 bands x 4 filters, one thread"
    method = f"medians; {size}; each with its own default filter bank"
    what = "One FBCNet decision from ONNX, against braindecode"
    yield speed_up(what, float(np.median(ours)), float(np.median(theirs)), 5, method)
    yield latency_row("One FBCNet decision from ONNX", ours, size)
    yield latency_row("One decision of braindecode's FBCNet", theirs, size)


def simulated_run(channels: Sequence[str], sfreq: float) -> Array:
    """(times, channels): the first training run, as an amplifier at this rate would send it."""
    config = compose_command("train", _TRAINING)
    run = next(open_source(config["dataset"]).recordings("1", *tasks_from(config, Protocol())))
    return np.ascontiguousarray(at_rate(with_channels(run, channels), sfreq).signal.T)


def _live_step(model: SavedModel, sfreq: float) -> Callable[[], list[Decision]]:
    """A function that feeds the next tenth of a second, now and then with a cue.

    The signal is the simulated one that the model learned from, since a window of noise would
    never reach the network. A self-paced model gives its commands, and adapts.
    """
    manifest, steps = model.manifest, count()
    channels, size = manifest.channels, round(_STEP * sfreq)
    stream = Description("speed", sfreq, len(channels), channels, ["uV"] * len(channels))
    amplifier, decoder = (
        Amplifier(manifest, stream),
        LiveDecoder(model, _STEP, adapt=manifest.commands is not None),
    )
    decoder.connect(sfreq)
    signal = simulated_run(channels, sfreq)
    chunks = signal[: len(signal) // size * size].reshape(-1, size, len(channels))

    def step() -> list[Decision]:
        number = next(steps)
        stamps = (number * size + np.arange(size)) / sfreq
        if number % _TRIAL_EVERY == 0:
            decoder.mark(stamps[0], Cue("cue", manifest.outputs[0]))
        require_decisions(decoder.problems, number)
        return decoder.push(amplifier.microvolts(chunks[number % len(chunks)]), stamps)

    return step


def _memory(model: SavedModel, out: Path) -> Row:
    step, log = _live_step(model, model.manifest.sfreq), DecisionLog(out, model.manifest)
    resident = []
    for steps in (_HOUR // 6, _HOUR - _HOUR // 6):
        for _ in range(steps):
            log.add(step())
        log.flush()
        resident.append(psutil.Process().memory_info().rss / 1e6)
    growth = resident[1] - resident[0]
    method = f"resident memory at 60 minutes less that at 10; {log.rows} decisions, all logged"
    what = "Memory over a streamed hour" + ", with commands and adaptation" * bool(
        model.manifest.commands
    )
    return Row(what, f"{growth:+.1f} MB", "under 5 MB", growth < 5, method)


def exported(home: Path, *options: str) -> SavedModel:
    folder, _ = train(compose_command("train", [*_TRAINING, *options, f"out={home / 'model'}"]))
    export(folder, home / "model.onnx")
    return load(home / "model.onnx")


def _commands_and_adaptation(home: Path) -> Iterator[Row]:
    model = exported(home, *_SELF_PACED)
    manifest, times = model.manifest, call_times(_live_step(model, model.manifest.sfreq), 2000)
    method = (
        f"as above, with the detector and both adapters; {len(manifest.channels)} channels x "
        f"{manifest.n_times} samples; mean {1e3 * times.mean():.2f} ms"
    )
    latency = latency_row("One live decision, with commands and adaptation", times, method)
    yield Row(
        latency.what, latency.measured, "under 3 ms", bool(np.percentile(times, 99) < 3e-3), method
    )
    yield _memory(model, home / "log.csv")


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        home = Path(scratch)
        model = exported(home)
        yield from _against_braindecode(model)
        for sfreq in (model.manifest.sfreq, 1000.0):
            yield latency_row(
                f"One live decision, amplifier at {sfreq:g} Hz",
                call_times(_live_step(model, sfreq), 2000),
                "from a 0.1 s chunk to its decision: units, time stamps, health, any resampling, "
                "filter, ONNX; without LSL's transport",
            )
        yield _memory(model, home / "log.csv")
        yield from _commands_and_adaptation(home / "self_paced")
