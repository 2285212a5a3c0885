"""The streaming graph decides when and as `stream` does."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import rolandic as api
from rolandic.data.formats.open_recording import open_recording
from rolandic.data.preprocessing.intake import with_channels
from rolandic.data.quality.health import find_dead
from rolandic.data.quality.likeness import Measures, SignalCheck
from rolandic.deploy.saved_model import filtered_for
from rolandic.online.graph_readiness import Likeness, Standstills
from tests.support.deployment import SFREQ, make_raw
from tests.support.streaming import RATES, Consumer, from_amplifier

RATE, CHUNK = 320, 30
FAULTS = {
    "NaN": lambda part: part[:1].fill(np.nan),
    "infinite": lambda part: part[:1].fill(np.inf),
    "flat": lambda part: part[:1].fill(part[0, 0]),
    "railed": lambda part: part[:1].fill(187_500),
    "between rails": lambda part: np.copyto(part[0], np.resize([2e5, 2e5, -2e5], part.shape[1])),
    "frozen": lambda part: np.copyto(part, part[:, :1].copy()),
    "zeros": lambda part: part.fill(0),
}


@pytest.fixture(scope="module")
def consumer(files, tmp_path_factory):
    out = tmp_path_factory.mktemp("streaming") / "model.onnx"
    return Consumer(api.export(files.folder, out, streaming=True, sfreq=RATE))


@pytest.fixture
def signal():
    return from_amplifier(make_raw(9).get_data(units="uV")[:, : 9 * SFREQ], SFREQ, RATE)


def test_real_eeg_gets_the_answers_of_stream_at_every_rate(real_data, tmp_path):
    person = {"dataset.root": real_data / "mne_data", "dataset.subjects": 7, "dataset.runs": [4]}
    options = {**person, "preprocess.mains": 60, "preprocess.channels": "sensorimotor"}
    folder = api.train(options, dataset="physionet_mi", model="tangent_lr", out=tmp_path / "model")
    run = open_recording(next(real_data.glob("mne_data/**/S007R12.edf")))
    eeg = with_channels(run, api.load(folder).manifest.channels).signal[:, : 12 * 160]
    for rate in RATES:
        export = api.export(folder, tmp_path / f"{rate}.onnx", streaming=True, sfreq=rate)
        answers = Consumer(export).assert_as_stream(from_amplifier(eeg, 160, rate))
        assert (answers.max(axis=1) < 0.99).sum() >= 10, "saturated answers would hide an error"


@pytest.mark.parametrize(
    ("rate", "step"),
    [(100, 0.25), (256, 1 / 128), (128, 3)],
    ids=["a slower amplifier", "a chunk within the delay", "a chunk beyond the window"],
)
def test_unusual_chunks_get_them_too(files, tmp_path, rate, step):
    export = api.export(files.folder, tmp_path / "m.onnx", streaming=True, sfreq=rate, step=step)
    eeg = make_raw(9).get_data(units="uV")[:, : round((2.5 + 4 * step) * SFREQ)]
    Consumer(export).assert_as_stream(from_amplifier(eeg, SFREQ, rate))


def test_a_decision_is_on_the_window_that_ends_the_delay_before_its_chunk(consumer, signal, files):
    manifest, (answers, ready) = consumer.manifest, consumer.run(signal)
    ends = ((np.arange(len(ready)) + 1) * manifest.step - manifest.delay) * manifest.sfreq
    np.testing.assert_array_equal(ready, ends >= manifest.n_times)
    recording = replace(open_recording(files.recording), signal=signal, sfreq=RATE, events=())
    filtered = filtered_for(manifest, recording).signal
    windows = [filtered[:, end - manifest.n_times : end] for end in ends[ready].round().astype(int)]
    np.testing.assert_allclose(answers[ready], consumer.model.answer(np.array(windows)), atol=1e-4)
    np.testing.assert_array_equal(answers[~ready], 0.5)


@pytest.mark.parametrize("fault", FAULTS)
def test_after_a_dead_stretch_it_starts_again_as_from_zeros(consumer, signal, fault):
    start, stop = 30 * CHUNK + 7, 40 * CHUNK - 3
    FAULTS[fault](signal[:, start:stop])
    (answers, ready), (_, decided) = consumer.run(signal), consumer.as_stream(signal)
    assert ready[29]
    assert not ready[31:60].any()
    again = 60 + ready[60:].argmax()
    assert 0 <= again - (60 + decided[60:].argmax()) <= 1
    since = again - ready.argmax()
    fresh, fresh_ready = consumer.run(signal[:, since * CHUNK :])
    np.testing.assert_array_equal(ready[since:], fresh_ready)
    np.testing.assert_array_equal(answers[since:], fresh)


def test_one_absurd_sample_does_not_ring_on(consumer, signal):
    signal[3, 30 * CHUNK] = 3e38
    assert consumer.run(signal)[1][55:].all()


def test_a_signal_unlike_training_is_not_ready_for_as_long_as_in_stream(consumer, signal):
    signal[2, 30 * CHUNK : 50 * CHUNK] += np.random.default_rng(0).normal(0, 500, 20 * CHUNK)
    consumer.assert_as_stream(signal)
    ready = consumer.run(signal)[1]
    assert not ready[40:60].any()
    assert ready[-1]


@settings(max_examples=60)
@given(
    fault=st.sampled_from(list(FAULTS)),
    seconds=st.sampled_from([0.01, 0.05, 0.1, 0.19, 0.22, 0.7, 0.76]),
    n_chans=st.sampled_from([2, 5]),
    chunk=st.sampled_from([20, 50, 400]),
    hum=st.sampled_from([0, 9000]),
)
def test_it_finds_a_signal_dead_where_a_file_is(fault, seconds, n_chans, chunk, hum):
    mains = hum * np.sin(2 * np.pi * 50 * np.arange(400) / 250 + 0.4)
    samples = (np.random.default_rng(0).normal(0, 10, (n_chans, 400)) + mains).astype(np.float32)
    FAULTS[fault](samples[:, 93 : 93 + round(seconds * 250)])
    standstills = Standstills(n_chans, 250, chunk)
    memory = {name: torch.zeros(shape) for name, shape in standstills.shapes.items()}
    found = [standstills(part, memory)[1] for part in torch.tensor(samples.T).split(chunk)]
    assert any(found) == find_dead(samples, 250, "abcde").dead.any()


@pytest.mark.parametrize("measure", Measures._fields)
def test_each_measure_of_likeness_has_its_limit_where_the_check_has(model, measure):
    manifest, rng = model.manifest, np.random.default_rng(0)
    noise = lfilter([1], [1, -0.7], rng.normal(0, 10, (8, manifest.n_times)))
    window = (rng.normal(size=(8, 8)) @ noise).astype(np.float32)
    window[5] /= 50  # which only shows before the average reference
    wide = manifest.signal.changed(lowest=Measures(*[-99] * 6), highest=Measures(*[99] * 6))

    def up_to(limit):
        return wide.changed(highest=wide.highest._replace(**{measure: limit}))

    value = np.log(SignalCheck(up_to(-50))(window[None])[0].factor)
    for margin in (-1e-3, 1e-3):
        is_like = Likeness(up_to(value + margin), manifest.n_times)(torch.tensor(window))
        assert is_like == (margin > 0)
