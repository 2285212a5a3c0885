"""One chunk through FBCNet's streaming graph, as a consumer without rolandic runs it."""

import tempfile
from collections.abc import Callable, Iterator
from itertools import count
from pathlib import Path

import numpy as np

from rolandic.deploy.manifest import StreamingManifest
from rolandic.deploy.onnx_file import session_of
from rolandic.online.export import export_streaming
from speed import Row
from speed.inference import call_times, exported, latency_row, simulated_run

_TARGET = 1.5e-3  # seconds


def _next_chunk(file: Path, manifest: StreamingManifest) -> Callable[[], None]:
    """Return a function that feeds a chunk. The graph does the same work, ready or not."""
    session, state, steps = session_of(file.read_bytes()), np.zeros(manifest.state_size), count()
    signal = simulated_run(manifest.channels, manifest.amplifier_sfreq)
    n_chunks = len(signal) // manifest.chunk
    chunks = [part.T.copy() for part in np.split(signal[: n_chunks * manifest.chunk], n_chunks)]

    def feed() -> None:
        nonlocal state
        inputs = {"samples": chunks[next(steps) % n_chunks], "state": state}
        _, _, state = session.run(None, inputs)

    return feed


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        home = Path(scratch)
        own_rate = exported(home).manifest.sfreq
        for sfreq in (own_rate, 500.0, 1000.0):
            file = home / f"{sfreq:g}.onnx"
            manifest = export_streaming(home / "model", file, sfreq=sfreq).manifest
            times = call_times(_next_chunk(file, manifest), 2000)
            method = (
                f"{len(manifest.channels)} channels x {manifest.n_times} samples at {own_rate:g} "
                f"Hz, from a chunk of {manifest.step:g} s: dead signal, any resampling, filter, "
                "the signal's check, FBCNet; onnxruntime on one thread"
            )
            row = latency_row(f"One chunk of the streaming graph at {sfreq:g} Hz", times, method)
            yield row._replace(target="median under 1.5 ms", met=bool(np.median(times) < _TARGET))
