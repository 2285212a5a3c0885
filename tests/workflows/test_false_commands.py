"""The rate of false commands holds for the model that is saved, and not only for the folds'."""

import mne
import numpy as np
import pytest
import torch

from rolandic.cli.config_arguments import compose_command
from rolandic.common.errors import UserError
from rolandic.data.formats.open_recording import open_recording
from rolandic.deploy.predict import decode_recording
from rolandic.deploy.saved_model import load
from rolandic.workflows import train as training
from tests.support.deployment import CHANNELS, SFREQ
from tests.support.self_paced import CUES, paced, paced_options, paced_raw, write_runs

ENSEMBLE = ("model=ensemble", "model.ensemble.members=[tangent_lr,csp_lda]")


def without_effect(seed):
    rng, info = np.random.default_rng(seed), mne.create_info(CHANNELS, SFREQ, "eeg")
    raw = mne.io.RawArray(rng.normal(0, 1e-5, (len(CHANNELS), 170 * SFREQ)), info, verbose="error")
    labels = rng.permutation(["T1", "T2"] * 10)
    return raw.set_annotations(mne.Annotations(5 + 8 * np.arange(20), 0, labels))


def commands(options, file):
    model = load(training.train(compose_command("train", options))[0])
    table = decode_recording(model, open_recording(file), commands=True).table
    return model.manifest.commands, table


def test_an_ensemble_keeps_its_promise_to_people_without_any_effect(tmp_path, caplog):
    rates = []
    for seed in (41, 51, 61):
        home = tmp_path / str(seed)
        write_runs(home / "data", map(without_effect, (seed, seed + 1)))
        (later,) = write_runs(home / "later", [without_effect(seed + 2)])
        rule, table = commands(paced_options(home / "data", *ENSEMBLE, f"out={home / 'm'}"), later)
        assert 0 < rule.expected["false_per_minute"] <= 1
        rates.append(len(table) / (170 / 60))
    assert np.mean(rates) < 1.5
    assert max(rates) < 3
    assert "random commands" in caplog.text


def test_a_good_person_gets_their_commands_from_a_calibrated_base(tmp_path, tmp_path_factory):
    write_runs(tmp_path / "pool", [paced_raw(10)], "A")
    write_runs(tmp_path / "pool", [paced_raw(11)], "B")
    base = paced_options(tmp_path / "pool", "model=tangent_transfer", f"out={tmp_path / 'base'}")
    training.train(compose_command("train", base))
    write_runs(tmp_path / "own", map(paced_raw, (0, 1)))
    options = paced_options(tmp_path / "own", f"init={tmp_path / 'base'}", f"out={tmp_path / 'm'}")
    options.remove("model=csp_lda")
    _, table = commands(options, paced(tmp_path_factory.getbasetemp()).recording)
    assert len(CUES) <= len(table) <= len(CUES) + 2


@pytest.mark.parametrize(("scale", "offset"), [(0.1, 0.0), (0.5, 6.0), (0.0, 0.0)])
def test_the_scale_and_offset_of_the_last_fit_change_no_command(
    tmp_path, monkeypatch, scale, offset
):
    write_runs(tmp_path / "data", map(paced_raw, (0, 1)))
    (later,) = write_runs(tmp_path / "later", [paced_raw(2)])
    options = paced_options(tmp_path / "data", "task.classes={grasp:T1}", "overwrite=true")
    options.append(f"out={tmp_path / 'm'}")
    _, expected = commands(options, later)
    fit = training._fit_on_all_trials

    def rescaled(*arguments):
        decoder = fit(*arguments)
        state = decoder.state_dict()
        for name in ("weight", "bias"):
            (key,) = (key for key in state if key.endswith(name))
            state[key] *= scale
        state[key] += torch.tensor([0, offset])
        return decoder

    monkeypatch.setattr(training, "_fit_on_all_trials", rescaled)
    if scale:
        assert len(expected) >= len(CUES) / 2
        assert commands(options, later)[1].equals(expected)
    else:
        with pytest.raises(UserError, match="no usable threshold"):
            commands(options, later)
