import mne
import numpy as np
import pytest

import rolandic
from rolandic.common.errors import UserError
from rolandic.data.formats.open_recording import open_recording
from rolandic.deploy.predict import decode_recording
from tests.support.deployment import CHANNELS


@pytest.fixture(scope="module")
def raw(files):
    return mne.io.read_raw(files.recording, preload=True, verbose="error")


@pytest.fixture(scope="module")
def expected(files, model):
    return decode_recording(model, open_recording(files.recording)).table


def cut(raw, tmin=0.5, tmax=2.5):
    return mne.Epochs(raw, tmin=tmin, tmax=tmax, baseline=None, preload=True, verbose="error")


@pytest.mark.parametrize("kind", ["folder", "onnx"])
def test_epochs_and_arrays_give_the_answers_of_predict(files, raw, expected, kind, caplog):
    model = rolandic.load(str(getattr(files, kind)))
    epochs = cut(model.preprocess(raw))
    array = epochs.get_data(units="uV")
    for probabilities in (
        model.predict_proba(epochs),
        model.predict_proba(cut(model.preprocess(raw), -1, 3).reorder_channels(CHANNELS[::-1])),
        model.predict_proba(array),
        model.predict_proba(array[:, ::-1], [name.lower() for name in CHANNELS[::-1]]),
    ):
        np.testing.assert_allclose(probabilities, expected[model.manifest.columns], atol=1e-4)
    assert model.predict(array).tolist() == expected["prediction"].tolist()
    assert model.predict(array[:0]).shape == (0,)
    assert "filtered to" not in caplog.text


def test_epochs_at_another_rate_are_converted(model, raw, expected):
    faster = model.preprocess(raw).resample(256, verbose="error")
    probabilities = model.predict_proba(cut(faster, 0, 3))
    np.testing.assert_allclose(probabilities, expected[model.manifest.columns], atol=0.02)


def test_unfiltered_epochs_are_refused(model, raw):
    with pytest.raises(UserError, match=r"model\.preprocess\(raw\)"):
        model.predict(cut(raw))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda epochs: epochs.drop_channels(["C3", "Pz"]), "C3, Pz"),
        (lambda epochs: epochs.crop(0.5, 2), "tmin=0.5, tmax=2.5"),
        (lambda epochs: epochs.get_data(), "look like volts"),
        (lambda epochs: epochs.get_data(units="uV")[0], "257 samples"),
        (lambda epochs: epochs.get_data() * np.nan, "NaN"),
    ],
)
def test_trials_that_do_not_fit_are_refused(model, raw, spoil, message):
    with pytest.raises(UserError, match=message):
        model.predict(spoil(cut(model.preprocess(raw))))


def test_a_path_that_is_no_model_is_refused(files, tmp_path):
    for path in (tmp_path / "nothing", tmp_path, files.recording, files.folder / "manifest.json"):
        with pytest.raises(UserError, match="is not a rolandic model"):
            rolandic.load(path)
