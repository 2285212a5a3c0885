"""A saved model decides only on a signal that is like the one it was trained on."""

from functools import cache
from pathlib import Path

import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import rolandic as api
from rolandic.common.csv_files import read_csv
from rolandic.data.channels import scalp_positions
from rolandic.data.formats.open_recording import open_recording
from rolandic.data.mne_raw import from_raw
from rolandic.data.preprocessing.conform import conform
from rolandic.data.preprocessing.extract import extract_trials
from rolandic.data.preprocessing.options import Preprocess
from rolandic.data.quality.likeness import training_signal
from rolandic.data.tasks.class_task import ClassTask
from rolandic.deploy.cues import CueReader
from rolandic.online.decoder import LiveDecoder
from rolandic.online.sources import Amplifier, Description
from tests.support.deployment import CHANNELS, SFREQ, save
from tests.support.people import HANDS, assert_refused, louder, noise, store, succeeded

FIXTURES = Path(__file__).parents[1] / "fixtures"


def like_eeg(seed, channels=CHANNELS):
    """Its power falls with frequency, and neighbouring channels share most of it."""
    raw = noise(seed, channels=channels)
    places = np.array([scalp_positions()[name] for name in channels])
    spread = np.exp(-((np.linalg.norm(places[:, None] - places, axis=2) / 0.07) ** 2))
    rhythm = 6e-6 * np.sin(2 * np.pi * 11 * raw.times)
    raw[:, :] = lfilter([0.5], [1, -0.8], raw.get_data())
    raw[["C3", "C4"], :] = raw.get_data(["C3", "C4"]) + np.array([rhythm, np.roll(rhythm, 3)])
    raw[:, :] = spread @ louder(raw, gain=1.6).get_data()
    return raw


def times(raw, factor, picks="all"):
    return raw.apply_function(lambda row: factor * row, picks, verbose="error")


@cache
def trained(base, *options):
    home = base / f"unlike-{len(options)}"
    for run in (1, 2, 3):
        store(like_eeg(run), run=run, root=home / "data")
    chosen = {"dataset.root": str(home / "data"), "task.classes": list(HANDS), **dict(options)}
    return api.train(chosen, dataset="files", model="tangent_lr", out=home / "model")


@pytest.fixture(scope="module")
def cued(tmp_path_factory):
    return trained(tmp_path_factory.getbasetemp())


@pytest.fixture(scope="module")
def paced(tmp_path_factory):
    options = ("protocol", "self_paced"), ("commands.attempt", (0.5, 3)), ("commands.window", 1.5)
    return trained(tmp_path_factory.getbasetemp(), *options, ("task.classes", HANDS[:1]))


def predict(rolandic, model, raw, *flags):
    return rolandic("predict", model, save(raw, Path("new_raw.fif")), "--out", "p.csv", *flags)


def right(outcome):
    succeeded(outcome)
    table = read_csv(Path("p.csv"))
    return (table["label"] == table["prediction"]).sum()


def live(model, signal, *, adapt=False):
    """The sliding decisions on microvolts that arrive a second at a time."""
    stream = Description("amp", SFREQ, len(CHANNELS), CHANNELS, ["uV"] * len(CHANNELS))
    amplifier, decoder = Amplifier(model.manifest, stream), LiveDecoder(model, 0.2, adapt=adapt)
    chunks = np.array_split(np.arange(signal.shape[1]), signal.shape[1] // SFREQ)
    made = [decoder.push(amplifier.microvolts(signal[:, at].T), at / SFREQ) for at in chunks]
    return [one for some in [*made, decoder.close()] for one in some], decoder


NOISES = {
    "white": lambda own, shared: own,
    "falling": lambda own, shared: lfilter([0.4], [1, -0.9], own),
    "with the reference's": lambda own, shared: lfilter([0.4], [1, -0.9], own + shared),
    "the reference's alone": lambda own, shared: lfilter([0.4], [1, -0.9], 0.01 * own + shared),
    "under mains": lambda own, shared: own + 30 * np.sin(np.arange(own.shape[1]) * 2.454),
}


@settings(max_examples=25)
@given(
    kind=st.sampled_from(list(NOISES)),
    microvolts=st.floats(np.log(0.5), np.log(300)).map(np.exp),
    adapt=st.booleans(),
    seed=st.integers(0, 99),
)
def test_noise_of_any_amplitude_gets_no_live_decision(paced, kind, microvolts, adapt, seed, caplog):
    caplog.clear()
    white = np.random.default_rng(seed).normal(0, microvolts, (1 + len(CHANNELS), 10 * SFREQ))
    signal = NOISES[kind](white[1:], white[:1])
    decisions, decoder = live(api.load(paced), signal, adapt=adapt)
    assert not decisions
    assert not decoder.deciding
    assert "No decision at" in caplog.text


@pytest.mark.parametrize("microvolts", [1, 10, 100])
def test_a_cap_on_the_table_gives_no_command(rolandic, paced, microvolts):
    outcome = predict(rolandic, paced, times(noise(7), microvolts / 10), "--commands")
    assert_refused(outcome, "unlike the training signal", "the cap is on", "--accept signal")
    assert not Path("p.csv").exists()


def test_predict_stream_and_python_withhold_the_same_windows(rolandic, cued):
    raw = like_eeg(7)
    raw[:, 40 * SFREQ : 70 * SFREQ] = noise(8).get_data()[:, : 30 * SFREQ]
    outcome = succeeded(predict(rolandic, cued, raw, "--step", "0.2"))
    assert "No decision on" in outcome.err
    onsets = read_csv(Path("p.csv"))["onset"]
    assert not onsets.between(40, 66).any()
    assert onsets.between(1, 35).sum() == 168

    model = api.load(api.export(cued, "model.onnx"))
    decisions, _ = live(model, raw.get_data(units="uV"))
    np.testing.assert_allclose([one.onset for one in decisions], onsets)

    succeeded(predict(rolandic, cued, raw))
    epochs = mne.Epochs(model.preprocess(raw), tmin=0, tmax=4, baseline=None, verbose="error")
    decided = model.predict(epochs) != ""
    np.testing.assert_allclose(raw.annotations.onset[decided], read_csv(Path("p.csv"))["onset"])
    assert 5 <= (~decided).sum() <= 7
    assert (model.predict_proba(epochs)[~decided] == 0.5).all()


@pytest.mark.parametrize("gain", [4.5, 1 / 4.5])
def test_a_jump_in_gain_is_refused_or_else_followed(rolandic, cued, gain):
    plain = right(predict(rolandic, cued, like_eeg(7)))
    assert plain >= 22
    assert_refused(predict(rolandic, cued, times(like_eeg(7), gain)), "amplitude", "--adapt")
    assert right(predict(rolandic, cued, times(like_eeg(7), gain), "--adapt")) >= plain - 1


def test_adaptation_follows_a_gain_from_the_first_trial_after_it(cued):
    def answers(gains):
        model = api.load(cued)
        epochs = mne.Epochs(model.preprocess(like_eeg(7)), tmin=0.6, tmax=4, baseline=None)
        windows = epochs.get_data(units="uV", verbose="error") * gains[:, None, None]
        return model.adapted().predict_proba(windows)

    steady, jumping = answers(np.ones(24)), answers(np.repeat([1, 4.5], 12))
    assert np.abs(steady - jumping).mean() < 0.05


@settings(max_examples=8)
@given(gain=st.floats(0.6, 1.7), seed=st.integers(0, 99))
def test_an_ordinary_new_day_gets_its_decisions(cued, gain, seed):
    random, model = np.random.default_rng(seed), api.load(cued)
    signal = like_eeg(10 + seed).get_data(stop=20 * SFREQ, units="uV")
    signal = 0.9 * signal + 0.1 * np.roll(signal, 1, axis=0) + random.normal(0, 1, signal.shape)
    signal *= gain * np.exp(random.normal(0, 0.2, (len(CHANNELS), 1)))
    decisions, decoder = live(model, signal)
    assert len(decisions) > 70
    assert not decoder.problems


def test_a_few_channels_that_turn_louder_keep_their_decisions_under_adaptation(cued):
    signal = like_eeg(7).get_data(stop=20 * SFREQ, units="uV")
    signal[[0, 4], 10 * SFREQ :] *= 4
    decisions, decoder = live(api.load(cued), signal, adapt=True)
    assert len(decisions) > 70
    assert not decoder.problems


def test_one_loose_electrode_is_named(rolandic, cued):
    assert_refused(predict(rolandic, cued, times(like_eeg(7), 30, "CP3")), "CP3", "mark it as bad")


def test_the_risk_can_be_accepted(rolandic, cued):
    outcome = succeeded(predict(rolandic, cued, noise(7), "--accept", "signal"))
    assert "'signal' was accepted" in outcome.err
    assert len(read_csv(Path("p.csv"))) == 24
    manifest = api.load(cued).manifest
    windows = np.random.default_rng(0).normal(0, 10, (3, len(CHANNELS), manifest.n_times))
    assert set(api.load(cued).predict(windows)) == {""}
    assert set(api.load(cued, accept=["signal"]).predict(windows)) <= set(HANDS)


def test_a_model_from_python_knows_its_signal_too(rolandic):
    def epochs(raw):
        return mne.Epochs(raw, tmin=0.5, tmax=2.5, baseline=None, preload=True, verbose="error")

    own = epochs(like_eeg(1))
    model = api.load(api.save(api.Classifier("csp_lda").fit(own, own.events[:, 2]), "m"))
    assert "" not in model.predict(epochs(like_eeg(2)))
    assert set(model.predict(epochs(noise(2)))) == {""}


def test_a_trajectory_model_gives_nan(rolandic):
    windows = np.array(np.split(like_eeg(1).get_data(stop=120 * SFREQ, units="uV"), 120, axis=1))
    options = {
        "sfreq": SFREQ,
        "channels": CHANNELS,
        "options": {"max_epochs": 1, "stopping": "none"},
    }
    regressor = api.Regressor("eegnet", **options).fit(windows, windows[:, 2].std(axis=1))
    model = api.load(api.save(regressor, "m"))
    assert np.isfinite(model.predict(windows)).all()
    assert np.isnan(model.predict(windows / 10)).all()


def test_a_model_of_an_earlier_release_says_that_it_cannot_tell(rolandic):
    manifest = api.load(old := FIXTURES / "v2" / "fbcnet.onnx").manifest
    outcome = succeeded(predict(rolandic, old, noise(1, channels=manifest.channels), "--slide"))
    assert "keeps no record of its training signal" in outcome.err


def test_a_flat_channel_is_interpolated_in_every_way_in(rolandic, cued):
    flat, marked = times(like_eeg(7), 0, "C4"), like_eeg(7)
    marked.info["bads"] = ["C4"]
    succeeded(predict(rolandic, cued, marked))
    expected = read_csv(Path("p.csv")).filter(like="p_")
    assert "C4 (flat) interpolated" in succeeded(predict(rolandic, cued, flat)).err
    np.testing.assert_allclose(read_csv(Path("p.csv")).filter(like="p_"), expected, atol=1e-5)

    model = api.load(cued)
    ready = model.preprocess(like_eeg(7))
    epochs = mne.Epochs(times(ready, 0, "C4"), tmin=0, tmax=4, baseline=None, verbose="error")
    np.testing.assert_allclose(model.predict_proba(epochs), expected, atol=1e-3)

    succeeded(predict(rolandic, cued, flat, "--step", "0.2"))
    decisions, _ = live(model, flat.get_data(units="uV"))
    answers = [one.answer for one in decisions[-500:]]
    np.testing.assert_allclose(answers, read_csv(Path("p.csv")).filter(like="p_")[-500:], atol=1e-3)


def test_the_replay_of_a_marked_channel_is_decoded_as_its_file_is(rolandic, cued, monkeypatch):
    marked, played = times(like_eeg(7), 5, "C4"), []
    marked.info["bads"] = ["C4"]
    marked.save("marked_raw.fif", verbose="error")
    monkeypatch.setattr("rolandic.online.outlets.configure_liblsl", lambda **_: None)
    monkeypatch.setattr("rolandic.online.outlets.replay", lambda one, *_: played.append(one))
    assert "played as flat" in succeeded(rolandic("replay", "marked_raw.fif")).err
    succeeded(predict(rolandic, cued, marked, "--step", "0.2"))
    decisions, _ = live(api.load(cued), played[0].signal)
    answers = [one.answer for one in decisions[-500:]]
    np.testing.assert_allclose(answers, read_csv(Path("p.csv")).filter(like="p_")[-500:], atol=1e-3)


def test_a_live_channel_that_comes_back_is_used_again(cued):
    signal = like_eeg(7).get_data(stop=40 * SFREQ, units="uV")
    whole, _ = live(api.load(cued), signal)
    signal[CHANNELS.index("C4"), : 10 * SFREQ] = 187_500
    decisions, _ = live(api.load(cued), signal)
    assert any(one.time < 10 for one in decisions)
    assert not any(10.1 < one.time < 13.4 for one in decisions)
    np.testing.assert_allclose(decisions[-1].answer, whole[-1].answer, atol=1e-4)


@pytest.mark.parametrize("fault", ["flat", "marked as bad"])
def test_a_channel_without_near_neighbours_is_refused(rolandic, fault):
    few = ("F3", "Fz", "F4", "C3", "Cz", "C4", "T8", "P3", "Pz", "P4")
    store(like_eeg(1, few))
    succeeded(rolandic("train", "dataset=files", "dataset.root=data", "model=csp_lda", "out=m"))
    raw = like_eeg(2, few)
    if fault == "flat":
        times(raw, 0, "C4")
    else:
        raw.info["bads"] = ["C4"]
    assert_refused(predict(rolandic, "m", raw), f"C4 ({fault})", "preprocess.exclude=[C4]")


def test_a_class_name_is_no_cue_beside_the_markers_of_training(rolandic):
    def with_instructions(raw):
        cues = raw.annotations.copy()
        codes = np.where(cues.description == HANDS[0], "11", "12")
        return raw.set_annotations(
            mne.Annotations([*cues.onset - 1, *cues.onset], 0, [*cues.description, *codes])
        )

    store(with_instructions(like_eeg(1)))
    classes = "task.classes={left_hand:11,right_hand:12}"
    succeeded(
        rolandic("train", "dataset=files", "dataset.root=data", classes, "model=csp_lda", "out=m")
    )
    for raw in (with_instructions(like_eeg(2)), like_eeg(2)):  # names serve where nothing else does
        succeeded(predict(rolandic, "m", raw))
        np.testing.assert_allclose(read_csv(Path("p.csv"))["onset"], like_eeg(2).annotations.onset)


def test_on_real_recordings_noise_gives_no_command_and_eeg_is_hardly_withheld(rolandic, real_data):
    options = ["dataset=bids", f"dataset.root={real_data / 'grasp'}", "dataset.subjects=06"]
    options += ["dataset.runs=[1,2]", "task.classes={grasp:OVTK_GDF_Right}", "protocol=self_paced"]
    succeeded(rolandic("train", *options, "model=tangent_lr", "out=m"))
    (file,) = (real_data / "grasp").glob("sub-06/eeg/*run-4_eeg.edf")
    succeeded(rolandic("predict", "m", file, "--slide", "--out", "p.csv"))
    recording = open_recording(file)
    assert len(read_csv(Path("p.csv"))) > 0.99 * (recording.n_samples / 125 - 2.5) / 0.2
    info = mne.create_info(list(recording.channels), 125, "eeg")
    for microvolts in (0.3, 1, 3, 6, 10, 30, 100):
        white = np.random.default_rng(0).normal(0, microvolts * 1e-6, (16, 60 * 125))
        for signal in (white[1:], lfilter([0.4], [1, -0.9], white[1:] + white[:1])):
            raw = mne.io.RawArray(signal, info, verbose="error")
            assert_refused(predict(rolandic, "m", raw, "--commands", "--adapt"), "unlike")


def test_live_a_class_name_gives_way_to_the_markers_of_training(cued):
    model, raw = api.load(cued), like_eeg(2)
    model.manifest = model.manifest.changed(markers={HANDS[0]: ("11",), HANDS[1]: ("12",)})
    decoder, reader, trials = LiveDecoder(model, 10.0), CueReader(model.manifest), []
    markers = {1: HANDS[0], 2: "11", 6: HANDS[1], 7: "12"}
    for second, chunk in enumerate(np.split(raw.get_data(stop=12 * SFREQ, units="uV"), 12, axis=1)):
        if second in markers:
            trials += decoder.mark(100.0 + second, reader.read_marker(markers[second]))
        trials += decoder.push(chunk.astype(np.float32), 100 + second + np.arange(SFREQ) / SFREQ)
    assert [one.onset for one in trials if one.cue] == [2, 7]


def test_a_real_day_with_a_flat_channel_is_decoded_as_if_it_were_sound(rolandic, real_data):
    options = [
        "dataset=physionet_mi",
        f"dataset.root={real_data / 'mne_data'}",
        "dataset.subjects=7",
    ]
    succeeded(rolandic("train", *options, "dataset.runs=[4,8]", "model=csp_lda", "out=m"))
    raw = mne.io.read_raw(next(real_data.rglob("S007R12.edf")), preload=True, verbose="error")
    assert right(predict(rolandic, "m", times(raw, 0, "C4.."))) == 15


def test_an_average_reference_does_not_hide_a_dead_electrode(rolandic):
    store(like_eeg(1))
    options = ["dataset=files", "dataset.root=data", "preprocess.reference=average"]
    succeeded(rolandic("train", *options, "model=csp_lda", "out=m"))
    raw = like_eeg(2)
    assert right(predict(rolandic, "m", raw)) >= 20
    raw["C4", :] = noise(3).get_data("C4") / 20
    assert_refused(predict(rolandic, "m", raw), "C4", "smaller")


def test_a_model_of_several_people_serves_another_and_withholds_noise(rolandic, real_data):
    options = ["dataset=bids", f"dataset.root={real_data / 'grasp'}", "dataset.runs=[1]"]
    options += ["dataset.subjects=[02,03,04,09]", "task.classes=[OVTK_GDF_Right,OVTK_GDF_Tongue]"]
    succeeded(rolandic("train", *options, "model=tangent_lr", "out=m"))
    (file,) = (real_data / "grasp").glob("sub-05/eeg/*run-4_eeg.edf")
    assert "Decoded 40 trials" in succeeded(rolandic("predict", "m", file)).out
    model = api.load("m")
    white = np.random.default_rng(0).normal(0, 3, (50, 16, model.manifest.n_times))
    assert set(model.predict(white[:, 1:] + white[:, :1])) == {""}


def test_held_out_trials_have_no_say_in_the_check():
    recording = from_raw(like_eeg(1), "run")
    task = ClassTask(name="hands", classes=["left_hand", "right_hand"])
    preprocess = Preprocess(band=(8, 32), reference="average")
    trials = extract_trials(conform([recording], preprocess, 1.0, ()), task, preprocess)
    assert training_signal(trials).uncleaned is not None
    half = np.arange(len(trials) // 2)
    assert training_signal(trials, half).uncleaned is None
    assert training_signal(trials.take(half)).uncleaned is None
