"""A model from Python repeats the steps that its trials went through, or is not saved."""

from pathlib import Path

import mne
import numpy as np
import pytest
from torch import nn

import rolandic as api
from rolandic.common.csv_files import read_csv
from tests.support.deployment import CHANNELS, SFREQ, cut, make_raw
from tests.support.people import louder, noise, store, succeeded

pytestmark = pytest.mark.usefixtures("rolandic")
BRIEFLY = {"stopping": "none", "max_epochs": 3, "lr": 1e-4}


class Waveform(nn.Module):
    """It reads every sample, so any step in time changes its answers."""

    def __init__(self, n_chans, n_times, n_outputs):
        super().__init__()
        self.classify = nn.Linear(n_chans * n_times, n_outputs)

    def forward(self, windows):
        return self.classify(windows.flatten(1) / windows.flatten(1).std(dim=1, keepdim=True))


def fitted(epochs, model="csp_lda"):
    options = {} if model == "csp_lda" else BRIEFLY
    return api.Classifier(model, options=options).fit(epochs, epochs.events[:, 2])


def without_a_source(raw):
    """As ICA leaves it."""
    pattern, weights = np.random.default_rng(0).normal(size=(2, len(CHANNELS)))
    raw[:, :] = raw.get_data() - np.outer(pattern, weights / (weights @ pattern)) @ raw.get_data()
    return cut(raw)


def with_a_projector(raw):
    return cut(raw.add_proj(mne.compute_proj_raw(raw, n_eeg=1))).pick(CHANNELS[:6])


STEPS = {
    "reference": lambda raw: cut(raw.set_eeg_reference(["Cz"]).drop_channels("Cz")),
    "reference ": lambda raw: cut(raw.set_eeg_reference(["Cz"])),
    "reference  ": lambda raw: cut(raw.set_eeg_reference().pick(CHANNELS[:5])),
    "ICA": without_a_source,
    "projectors": with_a_projector,
    "filter of 8-30 Hz": lambda raw: cut(raw.filter(8, 30)),
    "baseline": lambda raw: cut(raw).apply_baseline((0.5, 0.7)),
    "detrending": lambda raw: mne.Epochs(raw, tmin=0.5, tmax=2.5, baseline=None, detrend=1),
}


@pytest.mark.parametrize("step", STEPS)
def test_a_step_that_cannot_be_repeated_is_refused_unless_accepted(step):
    with mne.use_log_level("error"):
        epochs = STEPS[step](make_raw(1)).load_data()
    classifier = fitted(epochs, Waveform)
    with pytest.raises(api.UserError, match=step.strip()):
        api.save(classifier, "m")
    assert not Path("m").exists()
    card = (api.save(classifier, "m", accept=["steps"]) / "model_card.md").read_text()
    assert "'steps' was accepted" in card
    assert step.strip() in card


def test_the_data_module_knows_the_steps_too():
    data = api.TrialsDataModule.from_epochs(STEPS["reference"](make_raw(1)))
    with pytest.raises(api.UserError, match="reference"):
        api.save(Waveform(7, 257, 2), "m", data)


def test_arrays_show_their_average_reference_and_their_filter():
    def classifier(raw):
        epochs = cut(raw)
        estimator = api.Classifier(Waveform, sfreq=SFREQ, channels=CHANNELS, options=BRIEFLY)
        return estimator.fit(epochs.get_data(units="uV"), epochs.events[:, 2])

    with pytest.raises(api.UserError, match="high-pass"):
        api.save(classifier(make_raw(1).filter(8, 30, verbose="error")), "m")
    averaged = classifier(make_raw(1).set_eeg_reference(verbose="error"))
    new = make_raw(2)
    found = api.load(api.save(averaged, "m")).predict_proba(cut(new).get_data(units="uV"))
    wanted = averaged.predict_proba(cut(new.set_eeg_reference()).get_data(units="uV"))
    np.testing.assert_allclose(found, wanted, atol=1e-4)


@pytest.mark.parametrize(
    "prepared",
    [lambda raw: cut(raw.filter(0.1, None, verbose="error")), STEPS["baseline"]],
    ids=["high-pass", "baseline"],
)
def test_a_step_that_the_model_does_not_depend_on_needs_no_word(prepared, caplog):
    classifier = fitted(prepared(make_raw(1)))
    model = api.load(api.save(classifier, "m"))
    found = model.predict_proba(cut(model.preprocess(make_raw(2))))
    np.testing.assert_allclose(found, classifier.predict_proba(prepared(make_raw(2))), atol=0.05)
    assert "WARNING" not in caplog.text


def test_the_user_can_say_that_the_recordings_come_so():
    raw = make_raw(1).set_eeg_reference(["Cz"], verbose="error").filter(8, 30, verbose="error")
    classifier = fitted(cut(raw.drop_channels("Cz")), Waveform)
    stated = {"reference": "recorded", "band": [None, None]}
    model = api.load(api.save(classifier, "m", preprocess=stated))
    found = model.predict_proba(cut(model.preprocess(raw)))
    np.testing.assert_allclose(found, classifier.predict_proba(cut(raw)), atol=1e-4)


def test_the_filters_markers_and_delay_of_load_epochs_are_repeated(rolandic):
    file = store(louder(noise(0, ["T1", "T2"] * 12)))
    options = {"dataset": "files", "dataset.root": "data", "dataset.cue_delay": 0.25}
    options |= {"task.classes": {"a": "T1", "b": "T2"}, "preprocess.reference": "average"}
    options |= {"preprocess.band": [2, 40], "preprocess.order": 3, "preprocess.mains": 50}
    api.load_epochs("S1", options).save("kept-epo.fif", verbose="error")
    classifier = fitted(epochs := mne.read_epochs("kept-epo.fif", verbose="error"), Waveform)
    succeeded(rolandic("predict", api.save(classifier, "m"), file, "--out", "p.csv"))
    found = read_csv(Path("p.csv")).filter(like="p_")
    np.testing.assert_allclose(found, classifier.predict_proba(epochs), atol=1e-4)
    with pytest.raises(api.UserError, match="filter of 8-30 Hz"):
        api.save(fitted(epochs.filter(8, 30, verbose="error"), Waveform), "again")


def test_trials_that_missed_the_models_filter_are_refused():
    iir = {"method": "iir", "phase": "forward", "verbose": "error"}
    classifier = fitted(cut(make_raw(1).filter(8, 30, **iir)))
    model = api.load(api.save(classifier, "m", preprocess={"band": [8, 30]}))
    drifting = make_raw(2).apply_function(lambda row: row + 3e-5 * np.sin(np.arange(len(row)) / 10))
    for decode in (model.predict, classifier.predict):
        for trials in (cut(drifting), cut(drifting).get_data(units="uV")):
            with pytest.raises(api.UserError, match="filtered to 8-30 Hz"):
                decode(trials)
    ready = cut(model.preprocess(drifting))
    bare = mne.EpochsArray(
        ready.get_data(), mne.create_info(CHANNELS, SFREQ, "eeg"), verbose="error"
    )
    np.testing.assert_allclose(model.predict_proba(bare), model.predict_proba(ready))


def test_epochs_of_another_period_are_refused_though_their_length_fits():
    model = api.load(api.save(fitted(epochs := cut(make_raw(1))), "m"))
    shifted = mne.EpochsArray(epochs.get_data(), epochs.info, tmin=-1, verbose="error")
    with pytest.raises(api.UserError, match=r"tmin=0\.5"):
        model.predict(shifted)


@pytest.mark.parametrize("microvolts", [0.02, 100_000])
def test_every_fit_refuses_the_same_amplitudes(microvolts):
    epochs = cut(make_raw(1).apply_function(lambda row: row * microvolts / 10))
    with pytest.raises(api.UserError, match="typical amplitude") as module:
        api.TrialsDataModule.from_epochs(epochs)
    with pytest.raises(api.UserError) as estimator:
        fitted(epochs)
    with pytest.raises(api.UserError) as of_arrays:
        api.Classifier("csp_lda", sfreq=SFREQ).fit(epochs.get_data(units="uV"), epochs.events[:, 2])
    assert str(module.value) == str(estimator.value) == str(of_arrays.value)


def test_every_fit_leaves_out_a_flat_channel():
    epochs = cut(make_raw(1).apply_function(lambda row: 0 * row, "Pz"))
    assert api.TrialsDataModule.from_epochs(epochs).layout.channels == CHANNELS[:-1]
    expected = fitted(epochs.copy().drop_channels("Pz")).predict_proba(new := cut(make_raw(2)))
    np.testing.assert_allclose(fitted(epochs).predict_proba(new), expected)
    of_arrays = api.Classifier("csp_lda", sfreq=SFREQ)
    of_arrays.fit(epochs.get_data(units="uV"), epochs.events[:, 2])
    for trials in (new, new.get_data(units="uV")):
        np.testing.assert_allclose(of_arrays.predict_proba(trials), expected, atol=1e-5)


@pytest.mark.parametrize("stated", [{"mains": 50}, "causal", {"band": [8, None]}])
def test_naming_one_filter_does_not_excuse_another(stated):
    classifier = fitted(cut(make_raw(1).filter(8, 15, verbose="error")), Waveform)
    with pytest.raises(api.UserError, match="filter of 8-15 Hz"):
        api.save(classifier, "m", preprocess=stated)
