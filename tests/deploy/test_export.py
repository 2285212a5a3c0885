import json
import re
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
import torch

from rolandic.config.presets import preset, preset_files
from rolandic.data.layout import Layout
from rolandic.data.loader import TrialLoader
from rolandic.data.preprocessing.options import Preprocess
from rolandic.data.simulation.eeg import SimulatedBimanual
from rolandic.data.tasks.class_task import ClassTask
from rolandic.data.trials import Trials
from rolandic.deploy import export as checking
from rolandic.deploy import export as exporting
from rolandic.deploy.inference_module import InferenceModule
from rolandic.deploy.manifest import ContinuousFilter, TrainingHistory
from rolandic.deploy.model_folder import write_folder
from rolandic.deploy.onnx_file import read_onnx
from rolandic.deploy.saved_model import load
from rolandic.models.config import family_class
from rolandic.models.decoder import ClosedFormDecoder, Split, predict_rows
from rolandic.online.export import export_streaming
from rolandic.signal.filters import butterworth
from rolandic.training.fit import FitContext
from rolandic.training.options import TrainerOptions
from rolandic.workflows.manifests import describe
from tests.support.deployment import CHANNELS
from tests.support.manual import python_block
from tests.support.spine import config_of
from tests.support.streaming import RATES, manifest_of

MODELS = [
    (name, goal)
    for name in preset_files("model")
    for goal in family_class(preset("model", name)["family"]).goals
    if (name, goal) != ("braindecode", "coordinates")  # its exporter takes seconds; once will do
    and (goal == "classes" or not preset("model", name).get("align"))
]
LOADER = TrialLoader(
    SimulatedBimanual(source="sim_bimanual", name="noise"),
    ClassTask(name="t", classes=["a", "b"]),
    Preprocess(),
)


def noise_trials(goal):
    rng = np.random.default_rng(0)
    if goal == "classes":
        window = {"sfreq": 128, "n_times": 513, "outputs": ("left_hand", "right_hand")}
        targets = np.arange(30) % 2
    else:
        window = {"sfreq": 500, "n_times": 251, "tmin": -0.5, "outputs": ("left_x", "right_x")}
        targets = 100 * rng.normal(size=(120, 2)).astype(np.float32)
    layout = Layout(channels=CHANNELS, goal=goal, **window)
    windows = 10 * rng.normal(size=(len(targets), layout.n_chans, layout.n_times))
    return Trials.from_arrays(windows, targets, layout)


@pytest.mark.parametrize(("name", "goal"), MODELS)
def test_every_model_gives_the_same_answers_after_save_load_export_and_streaming_export(
    name, goal, tmp_path, monkeypatch
):
    if name == "braindecode":
        pytest.importorskip("braindecode")
    else:  # ours must not need the slow exporter
        monkeypatch.setattr(checking, "EXPORTERS", checking.EXPORTERS[:1])
    rate = RATES[MODELS.index((name, goal)) % len(RATES)]
    assert_ships(config_of(name), noise_trials(goal), tmp_path)
    assert_streams(tmp_path, rate, monkeypatch)


def test_every_solved_model_ships_aligned_and_as_a_member_of_an_ensemble(tmp_path):
    kinds = {name: family_class(preset("model", name)["family"]) for name, _ in MODELS}
    solved = [
        name
        for name, goal in MODELS
        if goal == "classes" and issubclass(kinds[name], ClosedFormDecoder)
    ]
    assert {"csp_lda", "fbcsp_svm", "tangent_lr"} <= set(solved)
    config = config_of("ensemble", members=solved, align=True)
    trials = noise_trials("classes")
    assert_ships(config, trials, tmp_path, equal_weights=True)


def assert_ships(config, trials, tmp_path, equal_weights=False):
    context = FitContext(config, options=TrainerOptions(max_epochs=1, fast=False))
    rows = np.arange(len(trials))
    decoder = context.fit(trials, [Split(rows[6:], 0)]).fits[0].decoder
    if equal_weights:  # a member without a vote would not be run
        decoder._set_weights(torch.full_like(decoder.weights, 1 / len(decoder.weights)))
    expected = predict_rows(decoder, trials, rows[:6])

    manifest = describe(decoder, context, trials, LOADER, TrainingHistory(), ())
    high_pass = butterworth(0.5, None, manifest.sfreq, 2).tolist()
    manifest = manifest.changed(filter=ContinuousFilter(sections=high_pass, zero_phase=False))
    write_folder(tmp_path / "model", manifest, InferenceModule(decoder, None))
    exporting.export(tmp_path / "model", tmp_path / "model.onnx")
    tolerance = 1e-4 * max(1, np.abs(expected).max())
    for path in ("model", "model.onnx"):
        answers = load(tmp_path / path).answer(trials.windows[:6])
        np.testing.assert_allclose(answers, expected, atol=tolerance, rtol=0)
    assert not re.search(
        rb"site-packages|inference_module\.py", (tmp_path / "model.onnx").read_bytes()
    )


def assert_streams(home, rate, monkeypatch):
    """The export holds its graph to `stream`, on a test input with offsets of 30 mV."""
    plain = read_onnx(home / "model.onnx")[1]  # which need not be made again
    monkeypatch.setattr("rolandic.online.export.plain_graph", lambda *given: (plain, 0.0))
    export = export_streaming(home / "model", home / "streaming.onnx", sfreq=rate)
    assert export.from_stream < 1e-4
    test = manifest_of(home / "streaming.onnx")["test"]
    assert np.max(test["samples"]) > 29_000
    assert export.manifest.goal == "coordinates" or max(test["answers"][-1]) < 0.99


def test_the_file_describes_itself_and_leaks_no_path(files):
    session = onnxruntime.InferenceSession(files.onnx)
    (windows,), (output,) = session.get_inputs(), session.get_outputs()
    assert (windows.type, windows.shape) == ("tensor(float)", ["batch", 8, 257])
    assert output.shape == ["batch", 2]
    manifest = json.loads(session.get_modelmeta().custom_metadata_map["rolandic"])
    assert (manifest["channels"], manifest["unit"]) == (list(CHANNELS), "uV")
    assert np.shape(manifest["filter"]["sections"]) == (2, 6)
    onnx.checker.check_model(files.onnx, full_check=True)
    for private in (str(files.root.parent), "site-packages", ".py"):
        assert private.encode() not in files.onnx.read_bytes()


def test_the_reference_is_inside_the_graph(model):
    rng = np.random.default_rng(0)
    windows, common = 10 * rng.normal(size=(4, 8, 257)), 30 * rng.normal(size=(4, 1, 257))
    probabilities = model.predict_proba(windows)
    np.testing.assert_allclose(model.predict_proba(windows + common), probabilities, atol=1e-4)


def test_the_consumer_in_the_docs_runs_as_written(files, model, monkeypatch, capsys):
    code = python_block('{"windows": windows}')
    assert len(code.splitlines()) <= 10
    assert set(re.findall(r"import (\w+)", code)) == {"json", "numpy", "onnxruntime"}
    monkeypatch.chdir(files.onnx.parent)
    exec(code, names := {})
    np.testing.assert_allclose(names["answers"], model.predict_proba(names["windows"]), atol=1e-6)
    assert "left_hand" in capsys.readouterr().out


@pytest.mark.parametrize("fault", [lambda p: p[:, ::-1] * 0.9, lambda p: np.maximum(p, 9e-5)])
def test_a_graph_that_differs_from_torch_is_not_written(rolandic, files, monkeypatch, fault):
    answer = exporting.OnnxGraph.answer
    monkeypatch.setattr(exporting.OnnxGraph, "answer", lambda *given: fault(answer(*given)))
    outcome = rolandic("export", files.folder, "--out", "model.onnx")
    assert outcome.status == 2
    assert "differs from torch" in outcome.err
    assert not Path("model.onnx").exists()


def test_export_repeats_exactly_and_replaces_another_file_only_when_asked(rolandic, files):
    Path("model.onnx").write_text("an earlier model")
    assert "--overwrite" in rolandic("export", files.folder, "--out", "model.onnx").err
    assert rolandic("export", files.folder, "--out", "model.onnx", "--overwrite").status == 0
    assert Path("model.onnx").read_bytes() == files.onnx.read_bytes()
    assert rolandic("export", files.folder, "--out", "model.onnx").status == 0
