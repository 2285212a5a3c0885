"""`export --streaming`: its options, its files, and the programs in examples/ that run them."""

import json
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest

import rolandic as api
from rolandic.common.csv_files import read_csv
from rolandic.common.errors import UserError
from rolandic.online import export as exporting
from rolandic.online.export import in_chunks
from tests.support.deployment import edit_manifest
from tests.support.manual import ROOT, python_block
from tests.support.streaming import Consumer, manifest_of

EXAMPLES, FIXTURES = ROOT / "examples", ROOT / "tests" / "fixtures"
# Between them: each stored format, a stored graph, coordinates, commands, and the signal's check.
STORED = {
    "v1/models/two_stage_pls": 2000,
    "v2/models/own_network": 100,
    "v2/models/self_paced": 160,
    "v3/models/fbcnet_transfer": 250,
}
MATCH = "All answers match the test's."


@pytest.fixture(scope="module")
def exports(files, tmp_path_factory):
    home = tmp_path_factory.mktemp("exports")
    rates = {files.folder: 256} | {FIXTURES / name: rate for name, rate in STORED.items()}
    return {
        folder.name: api.export(folder, home / f"{folder.name}.onnx", streaming=True, sfreq=rate)
        for folder, rate in rates.items()
    }


def test_the_graph_has_fixed_shapes_which_its_manifest_gives(exports, files):
    export = exports["model"]
    session, manifest = onnxruntime.InferenceSession(export), manifest_of(export)
    ends = [*session.get_inputs(), *session.get_outputs()]
    assert [(one.name, one.type, one.shape) for one in ends] == [
        ("samples", "tensor(float)", [8, 26]),
        ("state", "tensor(double)", [manifest["state_size"]]),
        ("probabilities", "tensor(float)", [2]),
        ("ready", "tensor(bool)", []),
        ("next_state", "tensor(double)", [manifest["state_size"]]),
    ]
    timing = [manifest[key] for key in ("amplifier_sfreq", "chunk", "step", "delay")]
    assert timing == [256, 26, 13 / 128, 10 / 128]
    onnx.checker.check_model(export, full_check=True)
    for file in (export, export.with_suffix(".json")):
        for private in (str(files.root.parent), "site-packages", ".py", '"S1"'):
            assert private.encode() not in file.read_bytes()


def test_the_command_says_what_it_wrote_and_repeats_exactly(rolandic, files, exports):
    outcome = rolandic("export", files.folder, "--streaming", "--sfreq", 256, "--out", "m.onnx")
    assert "and m.json" in outcome.out
    assert "8 channels at 256 Hz in chunks of 26 samples" in outcome.out
    assert Path("m.onnx").read_bytes() == exports["model"].read_bytes()


def test_a_test_input_ends_in_decisions_that_are_not_saturated(exports):
    for export in exports.values():
        manifest = manifest_of(export)
        test = manifest["test"]
        assert test["ready"] == [False] * (len(test["ready"]) - 3) + [True] * 3
        assert [answer is not None for answer in test["answers"]] == test["ready"]
        assert manifest["goal"] == "coordinates" or max(test["answers"][-1]) < 0.95


def test_a_self_paced_model_keeps_its_step_and_its_rule(exports):
    manifest = manifest_of(exports["self_paced"])
    assert (manifest["step"], manifest["outputs"][0]) == (manifest["commands"]["step"], "idle")
    assert {"threshold", "dwell", "pause"} <= set(manifest["commands"])


def test_another_step_changes_that_rule_with_a_warning(caplog):
    manifest = in_chunks(api.load(FIXTURES / "v2/models/self_paced").manifest, None, 0.5)
    assert manifest.commands.step == manifest.step == 0.5
    assert "changes the rate of false commands" in caplog.text
    assert manifest.commands.expected == {}


def test_a_threshold_gets_no_much_longer_step_unasked():
    manifest = api.load(FIXTURES / "v2/models/self_paced").manifest
    sfreq = 2 * manifest.sfreq + 1  # so that only whole seconds are whole samples at both rates
    with pytest.raises(UserError, match="Give --step 1"):
        in_chunks(manifest, sfreq, None)


def test_coordinates_are_nan_until_they_are_ready(exports):
    consumer = Consumer(exports["two_stage_pls"])
    answers, ready = consumer.run(
        np.hstack(manifest_of(exports["two_stage_pls"])["test"]["samples"])
    )
    assert consumer.session.get_outputs()[0].name == "coordinates"
    np.testing.assert_array_equal(np.isnan(answers).all(axis=1), ~ready)


def test_predict_takes_a_streaming_file_as_it_takes_a_plain_one(rolandic, files, exports):
    for name, export in {"streaming": exports["model"], "plain": files.onnx}.items():
        assert rolandic("predict", export, files.recording, "--out", f"{name}.csv").status == 0
    assert read_csv(Path("streaming.csv")).equals(read_csv(Path("plain.csv")))


def test_an_accepted_risk_lets_any_signal_through(files, exports, tmp_path):
    loud = np.random.default_rng(0).normal(0, 500, (8, 3 * 256))
    assert not Consumer(exports["model"]).run(loud)[1].any()
    options = {"streaming": True, "sfreq": 256, "accept": ["signal"]}
    export = api.export(files.folder, tmp_path / "any.onnx", **options)
    assert Consumer(export).run(loud)[1][-1]
    assert manifest_of(export)["training"]["accepted"] == ["signal"]


@pytest.mark.parametrize(
    ("own", "sfreq", "step", "chunk", "warning"),
    [
        (160, None, None, 16, ""),
        (160, 512, 0.1, 48, ""),
        (1017.25, 1017.25, 0.05, 51, ""),
        (125, 512, 1, 512, ""),
        (125, 512, 0.1, 512, "The step is 1 s, not 0.1 s.*preprocess.resample=128"),
        (1000, 1017.25, 4, 4069, ""),
        (160, 160, 1e-9, 1, "The step is 0.00625 s"),
        (1000, 250, 0.1, 25, "contains nothing above 125 Hz"),
    ],
)
def test_a_step_is_rounded_to_whole_samples(model, caplog, own, sfreq, step, chunk, warning):
    manifest = in_chunks(model.manifest.changed(sfreq=own), sfreq, step)
    assert manifest.chunk == chunk
    assert manifest.stride / own == pytest.approx(chunk / manifest.amplifier_sfreq)
    assert re.search(warning, caplog.text) if warning else "WARNING" not in caplog.text


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--sfreq 500", "--sfreq would have no effect"),
        ("--step 0.2 --accept signal", "--step and --accept would have no effect"),
        ("--streaming --sfreq 50", "at least 80"),
        ("--streaming --sfreq 1e9", "not a valid sampling rate"),
        ("--streaming --sfreq nan", "not a number above zero"),
        ("--streaming --sfreq 1017.25", "Give --step 4"),
        ("--streaming --sfreq 499.97", "train again with preprocess.resample=124.9925"),
        ("--streaming --step 100", "at most 10 s"),
        ("--streaming --step 0", "not a number above zero"),
        ("--streaming --sfreq 96000 --step 10", "too many samples"),
    ],
)
def test_senseless_options_are_refused(rolandic, files, flags, words):
    outcome = rolandic("export", files.folder, "--out", "m.onnx", *flags.split())
    assert outcome.status == 2
    assert words in outcome.err
    assert not list(Path().glob("m.*"))


@pytest.mark.parametrize("wrong", [{"sfreq": np.nan}, {"sfreq": "500"}, {"step": -1}])
def test_python_refuses_them_too(files, tmp_path, wrong):
    with pytest.raises(api.UserError, match=next(iter(wrong))):
        api.export(files.folder, tmp_path / "m.onnx", streaming=True, **wrong)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda fields: fields["filter"].update(zero_phase=True), "preprocess.zero_phase=false"),
        (lambda fields: fields["training"]["preprocess"].update(resample=128), "Give --sfreq"),
    ],
)
def test_a_model_that_cannot_stream_as_asked_is_refused(rolandic, files, change, words):
    edit_manifest(shutil.copytree(files.folder, Path("copy")), change, reseal=True)
    outcome = rolandic("export", "copy", "--streaming", "--out", "m.onnx")
    assert outcome.status == 2
    assert words in outcome.err


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (lambda answers: answers + 2e-4, "differs from `stream`"),
        (lambda answers: np.roll(answers, -1, axis=0), "decide on different windows"),
    ],
)
def test_a_graph_that_differs_from_stream_is_not_written(rolandic, monkeypatch, fault, words):
    decisions = exporting.stream_decisions
    monkeypatch.setattr(exporting, "stream_decisions", lambda *given: fault(decisions(*given)))
    outcome = rolandic(
        "export", FIXTURES / "v2/models/own_network", "--streaming", "--out", "m.onnx"
    )
    assert outcome.status == 2
    assert words in outcome.err
    assert not list(Path().glob("m.*"))


@pytest.mark.parametrize("name", ["decode_stream.py", "decode_stream.mjs"])
def test_an_example_is_short_and_needs_nothing_of_ours(name):
    code = (EXAMPLES / name).read_text()
    assert len(code.splitlines()) < 40
    assert "rolandic" not in code


def test_the_consumer_in_the_docs_runs_as_written(exports, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for suffix in (".onnx", ".json"):
        shutil.copy(exports["model"].with_suffix(suffix), f"s07{suffix}")
    code = python_block('manifest["test"]["samples"]')
    assert len(code.splitlines()) <= 10
    exec(code, names := {})
    np.testing.assert_allclose(names["answer"], names["manifest"]["test"]["answers"][-1], atol=1e-5)


def run_python_example(export, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["decode_stream.py", str(export)])
    runpy.run_path(EXAMPLES / "decode_stream.py")


def assert_prints_the_tests_answers(printed, exports):
    *runs, rest = printed.split(MATCH)
    assert not rest.strip()
    for export, lines in zip(exports.values(), runs, strict=True):
        found = [list(json.loads(one).values()) for one in re.findall(r"\{.*\}", lines)]
        expected = np.array(manifest_of(export)["test"]["answers"][-3:])
        np.testing.assert_allclose(found, expected, atol=1e-4 * max(1, np.abs(expected).max()))


def test_the_python_example_gives_the_tests_answers(exports, monkeypatch, capsys):
    for export in exports.values():
        run_python_example(export, monkeypatch)
    assert_prints_the_tests_answers(capsys.readouterr().out, exports)


def test_the_test_input_shows_channels_in_the_wrong_order(exports, tmp_path, monkeypatch):
    manifest = manifest_of(exports["model"])
    manifest["test"]["samples"] = [chunk[::-1] for chunk in manifest["test"]["samples"]]
    (tmp_path / "m.json").write_text(json.dumps(manifest))
    with pytest.raises(SystemExit, match="the test expects"):
        run_python_example(shutil.copy(exports["model"], tmp_path / "m.onnx"), monkeypatch)


def test_the_javascript_example_gives_the_tests_answers(exports):
    if not shutil.which("node"):
        pytest.skip("the JavaScript example needs Node, which is not installed")
    if not (EXAMPLES / "node_modules" / "onnxruntime-web").exists():
        pytest.skip("the JavaScript example needs onnxruntime-web: run `npm install` in examples/")
    # One process runs it on every file, since the runtime takes seconds to compile.
    each = """for (const file of process.argv.slice(1)) {
        process.argv[2] = file;
        await import(`./decode_stream.mjs?${file}`);
    }"""
    command = ["node", "--liftoff-only", "--input-type=module", "-e", each, *exports.values()]
    done = subprocess.run(command, cwd=EXAMPLES, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr[-2000:]
    assert_prints_the_tests_answers(done.stdout, exports)
