from dataclasses import replace

import mne
import numpy as np
import pytest

from rolandic.cli.config_arguments import compose_command
from rolandic.common.csv_files import read_csv
from rolandic.config.options import tasks_from
from rolandic.data.formats.open_recording import open_recording
from rolandic.data.loader import TrialLoader
from rolandic.data.preprocessing.options import Preprocess
from rolandic.data.source import open_source
from rolandic.deploy.model_folder import read_folder
from rolandic.deploy.predict import decode_recording
from rolandic.evaluation.protocols import Protocol
from rolandic.models.decoder import predict_rows
from tests.support.deployment import CHANNELS, CUES, edit_manifest, make_raw, save, training_options

COLUMNS = ["p_left_hand", "p_right_hand"]


@pytest.fixture
def predict(rolandic, files, tmp_path):
    def run(raw, *options, model=files.onnx):
        path = save(raw, tmp_path / "in_raw.fif")
        outcome = rolandic("predict", model, path, "--out", "decoded.csv", *options)
        return outcome, read_csv(tmp_path / "decoded.csv") if outcome.status == 0 else None

    return run


def test_predict_gives_the_answers_of_training(predict, files):
    config = compose_command("train", training_options(files.root))
    preprocess = Preprocess.parse(config["preprocess"], "preprocess")
    source = open_source(config["dataset"])
    trials = TrialLoader(source, tasks_from(config, Protocol())[0], preprocess).load("S1")
    expected = predict_rows(read_folder(files.folder)[1].decoder, trials, np.arange(12))
    for model in (files.folder, files.onnx):
        outcome, table = predict(make_raw(1), model=model)
        assert list(table) == ["onset", "label", "prediction", *COLUMNS]
        np.testing.assert_allclose(table[COLUMNS], expected, atol=1e-4)
        np.testing.assert_array_equal(table["onset"], CUES)
        assert table["label"].tolist() == [trials.layout.outputs[k] for k in trials.targets[:12]]
        assert f"accuracy {(table['label'] == table['prediction']).mean():.1%}" in outcome.out


def test_channels_are_matched_by_name_and_extra_ones_ignored(predict):
    _, expected = predict(make_raw(9))
    raw = make_raw(9).reorder_channels(CHANNELS[::-1]).rename_channels(lambda n: f"{n.lower()}..")
    extra = mne.io.RawArray(np.full((1, raw.n_times), np.nan), mne.create_info(["Oz"], 128, "eeg"))
    assert predict(raw.add_channels([extra]))[1].equals(expected)


def test_missing_channels_are_listed(predict):
    outcome, _ = predict(make_raw(9).drop_channels(["C3", "Pz"]))
    assert outcome.status == 2
    assert "lacks 2 channel(s): C3, Pz" in outcome.err


def test_another_rate_is_converted(predict):
    _, expected = predict(make_raw(9))
    outcome, table = predict(make_raw(9).resample(500, verbose="error"))
    assert "resampling from 500 Hz" in outcome.err
    np.testing.assert_allclose(table[COLUMNS], expected[COLUMNS], atol=0.02)


def test_wrong_units_name_the_option_that_mends_them(predict):
    raw = make_raw(9).apply_function(lambda samples: samples * 1e6)
    assert "--scale=1e-06" in predict(raw)[0].err
    assert predict(raw, "--scale=1e-06")[0].status == 0


def test_a_window_slides_when_asked_or_when_no_event_matches(predict):
    _, at_cues = predict(make_raw(9))
    outcome, table = predict(make_raw(9), "--step", 0.5)
    assert "sliding" in outcome.out
    np.testing.assert_array_equal(table["onset"], np.arange(0, 42.5, 0.5))
    np.testing.assert_allclose(table.set_index("onset").loc[CUES, COLUMNS], at_cues[COLUMNS], 1e-4)

    outcome, table = predict(make_raw(9, ("a", "b")))
    assert (
        "none of the events T1, T2 (it has 'a', 'b'), so it is decoded in a sliding window"
        in outcome.err
    )
    assert table.equals(predict(make_raw(9), "--slide")[1])


def test_cues_are_known_by_class_name_or_by_the_users_labels(predict):
    _, expected = predict(make_raw(9))
    assert predict(make_raw(9, ("Left_Hand", "right_hand")))[1].equals(expected)
    labels = ("--label", "a=left_hand", "--label", "b=right_hand")
    assert predict(make_raw(9, ("a", "b")), *labels)[1].equals(expected)
    assert "Did you mean 'left_hand'" in predict(make_raw(9), "--label", "a=lefthand")[0].err


def test_a_marker_that_two_classes_shared_is_decoded_but_not_scored(predict, copy):
    edit_manifest(copy, lambda m: m["markers"].update(right_hand=["T1", "T2"]), reseal=True)
    outcome, table = predict(make_raw(9), model=copy)
    assert "'T1' stood for left_hand and right_hand" in outcome.err
    assert (len(table), table["label"].isna().sum()) == (12, 6)
    assert "of 6 trials" in outcome.out


def test_the_cue_delay_of_training_applies_unless_another_is_given(predict, copy):
    edit_manifest(copy, lambda manifest: manifest.update(cue_delay=1.0), reseal=True)
    np.testing.assert_array_equal(predict(make_raw(9), model=copy)[1]["onset"], CUES + 1)
    _, table = predict(make_raw(9), "--cue-delay", 0, model=copy)
    np.testing.assert_array_equal(table["onset"], CUES)


def test_broken_trials_are_left_out_and_counted(files, model, caplog):
    recording = open_recording(files.recording)
    signal = recording.signal[:, : 42 * 128].copy()
    signal[2, round((CUES[3] + 1) * 128)] = np.nan
    table = decode_recording(model, replace(recording, signal=signal)).table
    np.testing.assert_array_equal(table["onset"], np.delete(CUES, [3, 11]))
    assert "Left out 2 window(s)" in caplog.text


def test_a_short_recording_and_a_harmful_out_are_refused(predict, rolandic, files):
    assert "no whole window" in predict(make_raw(9).crop(0, 1))[0].err
    outcome = rolandic("predict", files.onnx, files.recording, "--out", files.recording)
    assert "which this command reads" in outcome.err


def test_real_grip_force_goes_through_train_export_and_predict(rolandic, real_data, tmp_path):
    root = real_data / "gripforce"
    options = ["dataset=bids", f"dataset.root={root}", "dataset.scale=1e-6", "model=pls"]
    options += ["task=trajectory", "task.targets=[MOV_RIGHT]", "out=model"]
    assert "mean r" in rolandic("train", *options).out
    assert rolandic("export", "model", "--out", "model.onnx").status == 0
    outcome = rolandic("predict", "model.onnx", next(root.rglob("*.vhdr")), "--out", "force.csv")
    assert "as in training" in outcome.err
    assert float(outcome.out.partition("Mean r = ")[2].split()[0]) > 0.5
    table = read_csv(tmp_path / "force.csv")
    assert list(table) == ["onset", "MOV_RIGHT"]
    np.testing.assert_allclose(table["onset"][:3], [0.5, 0.55, 0.6])


def test_a_marked_channels_noise_changes_no_answer(predict):
    raw = make_raw(9)
    raw.info["bads"] = ["C3"]
    _, expected = predict(raw)
    outcome, table = predict(raw.apply_function(lambda row: row * 50, picks=["C3"]))
    np.testing.assert_allclose(table[COLUMNS], expected[COLUMNS], atol=1e-6)
    assert "C3 (marked as bad) interpolated" in outcome.err


def test_marked_trials_are_counted_or_kept_and_short_ones_noted(predict):
    raw = make_raw(9)
    raw.annotations.duration[:3] = 2
    raw.annotations.append(CUES[5] + 1, 0.5, "BAD_movement")
    outcome, table = predict(raw)
    np.testing.assert_array_equal(table["onset"], np.delete(CUES, 5))
    assert "1 window(s) that touch a span marked as bad" in outcome.err
    assert "outlasts 3 of 12 trials" in outcome.err
    assert len(predict(raw, "--bad-spans", "keep")[1]) == 12


def test_a_signal_that_dies_is_counted_and_inspect_shows_it(predict, rolandic):
    raw = make_raw(9)
    raw[:, 30 * 128 :] = 0
    outcome, table = predict(raw)
    assert len(table) == 8
    assert "4 window(s) that touch a flat or railed stretch" in outcome.err
    assert "30.0-45.0 s (all channels)" in "".join(rolandic("inspect", "in_raw.fif")[1:])
