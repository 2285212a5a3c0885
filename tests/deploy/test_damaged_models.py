import json
import pickle
import sys

import onnx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rolandic.common.errors import UserError
from rolandic.config.presets import preset
from rolandic.deploy.onnx_file import sealed_bytes
from rolandic.deploy.saved_model import load
from tests.support.deployment import edit_manifest


@pytest.mark.parametrize("pattern", ["*.json", "*.safetensors"])
@pytest.mark.parametrize("share", [0, 0.5, None])
def test_a_truncated_or_missing_part_is_noticed(copy, pattern, share):
    (path,) = copy.glob(pattern)
    content = path.read_bytes()
    path.unlink()
    if share is not None:
        path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(UserError, match=r"damaged|holds no manifest"):
        load(copy)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m["outputs"].reverse(), "checksum"),
        (lambda m: m["channels"].reverse(), "checksum"),
        (lambda m: m.update(sfreq=250), "checksum"),
        (lambda m: m.pop("unit"), "checksum"),
        (lambda m: m.pop("sfreq"), "sfreq"),
        (lambda m: m.update(n_times="257"), "n_times"),
        (lambda m: m.update(_target_="some.module.Class"), "_target_"),
        (lambda m: m.update(format_version=4, novelty=1), "newer rolandic"),
        (lambda m: m.update(format="other"), "not a rolandic model"),
    ],
)
def test_an_edited_manifest_is_noticed(copy, change, message):
    edit_manifest(copy, change, reseal=False)
    with pytest.raises(UserError, match=message):
        load(copy)


def test_another_layout_of_the_same_json_is_no_edit(copy):
    edit_manifest(copy, lambda manifest: None, reseal=False)
    assert load(copy).manifest.n_times == 257


def config(**options):
    return lambda manifest: manifest["model"].update(config=options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (config(family="this"), "unknown model family"),
        (config(family="torch_module", factory="this:s"), "would run code"),
        (config(_target_="this:s"), "would run code"),
        (config(**preset("model", "fbcnet")), "cannot be rebuilt"),
        (config(family="fbcnet", n_filters=10**9), "count above"),
        (config(family="eegnet", n_temporal=10**6), "cannot be rebuilt"),
        (lambda m: m.update(n_times=10**9), "n_times"),
        (lambda m: m["channels"].pop(), "adaptation is for other channels"),
        (lambda m: m.update(adaptation=None, channels=m["channels"][1:]), "another window"),
        (lambda m: m["signal"]["amplitudes"].pop(), "do not fit"),
        (lambda m: m["signal"].update(edges=[1, 2, 3, 4, 10**6]), "another window"),
        (
            lambda m: m.update(adaptation=None, signal=None, channels=m["channels"][1:]),
            "cannot be rebuilt",
        ),
        (lambda m: m["filter"].update(sections=[[1, 0, 0, 1, -3, 0.5]]), "stable"),
    ],
)
def test_a_valid_checksum_does_not_make_a_manifest_trusted(copy, change, message):
    edit_manifest(copy, change, reseal=True)
    with pytest.raises(UserError, match=message):
        load(copy)
    assert "this" not in sys.modules


def test_options_cannot_claim_far_more_memory_than_the_weights_fill(copy, monkeypatch):
    monkeypatch.setattr("rolandic.deploy.inference_module._SPARE_BYTES", 0)
    edit_manifest(copy, config(family="fbcnet", n_filters=256), reseal=True)
    with pytest.raises(UserError, match="far more memory"):
        load(copy)


class LeavesATrace:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_a_pickle_is_never_unpickled(copy, tmp_path):
    (weights,) = copy.glob("*.safetensors")
    for path in (weights, tmp_path / "model.pt"):
        path.write_bytes(pickle.dumps(LeavesATrace(tmp_path / "ran")))
    edit_manifest(copy, lambda manifest: None, reseal=True)
    for path in (copy, tmp_path / "model.pt"):
        with pytest.raises(UserError):
            load(path)
    assert not (tmp_path / "ran").exists()


@given(place=st.floats(0, 0.999), truncate=st.booleans())
def test_any_damage_to_an_onnx_file_is_noticed(files, tmp_path, place, truncate):
    content = bytearray(files.onnx.read_bytes())
    at = int(place * len(content))
    content[at] ^= 0x10
    (tmp_path / "model.onnx").write_bytes(content[:at] if truncate else content)
    with pytest.raises(UserError, match=r"model\.onnx"):
        load(tmp_path / "model.onnx")


def refer_to_a_file(graph, manifest):
    tensor = graph.graph.initializer[0]
    onnx.external_data_helper.set_external_data(tensor, "weights.bin")
    return sealed_bytes(graph, manifest)


def use_a_custom_operator(graph, manifest):
    graph.graph.node[0].domain = "com.example"
    return sealed_bytes(graph, manifest)


def describe_another_window(graph, manifest):
    return sealed_bytes(graph, manifest.changed(n_times=100, signal=None))


def drop_the_manifest(graph, manifest):
    graph.ClearField("metadata_props")
    return graph.SerializeToString()


def come_from_the_future(graph, manifest):
    graph.metadata_props[0].value = json.dumps(manifest.as_json() | {"format_version": 7})
    return graph.SerializeToString()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (refer_to_a_file, "external data"),
        (use_a_custom_operator, "outside the ONNX standard"),
        (describe_another_window, "does not fit"),
        (drop_the_manifest, "not a rolandic model"),
        (come_from_the_future, "Upgrade rolandic"),
    ],
)
def test_a_foreign_onnx_file_is_refused(rolandic, files, model, tmp_path, spoil, message):
    (tmp_path / "model.onnx").write_bytes(spoil(onnx.load(files.onnx), model.manifest))
    outcome = rolandic("predict", "model.onnx", files.recording, "--out", "decoded.csv")
    assert outcome.status == 2
    assert message in outcome.err


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (RuntimeError("DefaultCPUAllocator: can't allocate memory"), "out of memory"),
        (OSError(24, "Too many open files"), "limit on open files"),
    ],
)
def test_a_shortage_of_the_machine_is_not_called_damage(files, rolandic, monkeypatch, error, words):
    def fail(content):
        raise error

    monkeypatch.setattr("safetensors.torch.load", fail)
    outcome = rolandic("predict", files.folder, files.recording)
    assert outcome.status
    assert words in outcome.err
    assert "intact copy" not in outcome.err
