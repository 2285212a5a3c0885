"""Runs a streaming export as a consumer does, and beside `stream`'s decoder."""

import json

import numpy as np
import onnxruntime

from rolandic.deploy.saved_model import load
from rolandic.online.export import stream_decisions
from rolandic.signal.filters import resample

RATES = (160, 250, 500, 1000)


def manifest_of(export):
    return json.loads(export.with_suffix(".json").read_text())


def from_amplifier(signal, sfreq, rate):
    """Microvolts at another rate, on electrode offsets of 30 mV."""
    offsets = np.resize([30_000, -30_000], (len(signal), 1))
    return (resample(signal, sfreq, rate) + offsets).astype(np.float32)


class Consumer:
    def __init__(self, export):
        self.model = load(export)
        self.manifest = self.model.manifest
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self.session = onnxruntime.InferenceSession(export, options)

    def chunks(self, signal):
        count = signal.shape[1] // self.manifest.chunk
        return np.stack(np.split(signal[:, : count * self.manifest.chunk], count, axis=1))

    def run(self, signal):
        """The answers and `ready` at each chunk."""
        state, found = np.zeros(self.manifest.state_size), []
        for chunk in self.chunks(signal).astype(np.float32):
            *decision, state = self.session.run(None, {"samples": chunk, "state": state})
            assert np.isfinite(state).all()
            found.append(decision)
        return tuple(map(np.array, zip(*found, strict=True)))

    def as_stream(self, signal):
        """The same from `stream`'s decoder."""
        answers = stream_decisions(self.model.answer, self.manifest, self.chunks(signal))
        return answers, np.isfinite(answers).all(axis=1)

    def assert_as_stream(self, signal):
        """Return the decisions, once they have proved to be `stream`'s."""
        (answers, ready), (expected, decided) = self.run(signal), self.as_stream(signal)
        np.testing.assert_array_equal(ready, decided)
        assert ready.sum() >= 3
        tolerance = 1e-4 * max(1, np.abs(expected[ready]).max())
        np.testing.assert_allclose(answers[ready], expected[ready], atol=tolerance, rtol=0)
        return answers[ready]
