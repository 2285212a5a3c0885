"""NAME.json, which every export writes beside its graph."""

import json
from pathlib import Path

import numpy as np
import onnxruntime
import pytest

import rolandic as api
from rolandic.deploy.export_files import manifest_path
from tests.support.deployment import edit_manifest
from tests.support.manual import ROOT
from tests.support.streaming import manifest_of

QUICK = ROOT / "tests/fixtures/v2/models/own_network"  # its graph is made already


def test_it_repeats_the_graphs_manifest_and_adds_a_test(files, model):
    session, fields = onnxruntime.InferenceSession(files.onnx), manifest_of(files.onnx)
    inside = json.loads(session.get_modelmeta().custom_metadata_map["rolandic"])
    assert inside.items() <= fields.items()
    assert set(fields) - set(inside) == {"export_version", "other_names", "test"}
    assert fields["training"]["subjects"] == []
    windows = np.array(fields["test"]["windows"], np.float32)
    answers, withheld = model.decide(windows)
    assert not withheld
    assert answers.max() < 0.95
    np.testing.assert_allclose(answers, fields["test"]["answers"], atol=1e-6)


@pytest.mark.parametrize(("implanted", "expected"), [(False, [["T3"], ["T6"]]), (True, [[], []])])
def test_it_gives_the_other_names_of_scalp_channels(copy, tmp_path, implanted, expected):
    def rename(fields):
        fields["channels"][:2] = "T7", "P8"
        fields["training"]["implanted"] = implanted

    edit_manifest(copy, rename, reseal=True)
    names = manifest_of(api.export(copy, tmp_path / "m.onnx"))["other_names"]
    assert [names["T7"], names["P8"], names["C3"]] == [*expected, []]


@pytest.mark.parametrize("content", [b'{"mine": 1}', b"[1]", b"\xff notes"])
def test_another_file_of_its_name_is_replaced_only_when_asked(rolandic, content):
    Path("m.json").write_bytes(content)
    outcome = rolandic("export", QUICK, "--out", "m.onnx")
    assert outcome.status == 2
    assert "m.json exists" in outcome.err
    assert Path("m.json").read_bytes() == content
    assert not Path("m.onnx").exists()
    assert rolandic("export", QUICK, "--out", "m.onnx", "--overwrite").status == 0
    assert rolandic("export", QUICK, "--out", "m.onnx").status == 0


def test_it_never_replaces_the_manifest_of_the_saved_model(rolandic, copy):
    before = (copy / "manifest.json").read_bytes()
    outcome = rolandic("export", copy, "--out", copy / "manifest.onnx", "--overwrite")
    assert "belongs to the saved model" in outcome.err
    assert (copy / "manifest.json").read_bytes() == before


def test_it_never_has_the_graphs_own_name():
    names = [manifest_path(Path(name)).name for name in ("a.onnx", "a.v2", "a.json")]
    assert names == ["a.json", "a.v2.json", "a.json.json"]


def test_it_is_not_taken_for_a_model(rolandic, files):
    outcome = rolandic("predict", files.onnx.with_suffix(".json"), files.recording)
    assert outcome.status == 2
    assert "only the manifest" in outcome.err
