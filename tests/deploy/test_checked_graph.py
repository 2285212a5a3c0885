"""Which modules get a graph that answers as torch does."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

from rolandic.common.errors import UserError
from rolandic.deploy import export as checking
from rolandic.deploy.inference_module import InferenceModule
from rolandic.deploy.manifest import ContinuousFilter
from rolandic.deploy.onnx_file import OnnxGraph
from rolandic.models.networks.foreign import ForeignNetwork
from tests.support.networks import layout_of, network

MANIFEST = SimpleNamespace(
    model=SimpleNamespace(name="mine"),
    goal="classes",
    answer_name="probabilities",
    filter=ContinuousFilter(sections=(), zero_phase=False),
)


class After(nn.Module):
    def __init__(self, step):
        super().__init__()
        self.step, self.classify = step, nn.Linear(4, 2)

    def forward(self, windows):
        return self.classify(self.step(windows).std(dim=-1).log())


@pytest.fixture(autouse=True)
def _only_the_tracer(monkeypatch):
    monkeypatch.setattr(checking, "EXPORTERS", checking.EXPORTERS[:2])


def assert_exports(decoder):
    inference = InferenceModule(decoder, None)
    graph = OnnxGraph(checking.checked_graph(inference, MANIFEST, "")[0])
    windows = np.random.default_rng(1).normal(0, 10, (3, 4, decoder.layout.n_times)).astype("f4")
    np.testing.assert_allclose(graph.answer(windows), inference.answer(windows), atol=1e-4)


def after(step):
    return ForeignNetwork(layout_of(), None, "mine", After, {"step": step})


@pytest.mark.parametrize(
    "step",
    [
        lambda windows: torch.stack([window.roll(1, 0) for window in windows]),
        lambda windows: windows.renorm(2, 0, 150.0),
        nn.Conv1d(4, 4, 4, padding="same", dilation=3),
        nn.TransformerEncoderLayer(96, 2, 8, batch_first=True),
    ],
    ids=["a loop over the batch", "renorm", "dilated same padding", "a fused layer"],
)
def test_what_torch_cannot_export_as_written_is_rewritten(step):
    assert_exports(after(step))


def test_a_branch_on_values_is_noticed():
    branching = after(lambda windows: windows.square() if windows.max() > 100 else windows)
    with pytest.raises(UserError, match="differs from torch"):
        assert_exports(branching)


def test_a_graph_that_answers_nan_is_refused_as_such():
    angles = after(lambda windows: windows + torch.atan2(windows.relu(), windows.relu()))
    with pytest.raises(UserError, match="outputs NaN on noise"):
        assert_exports(angles)


def test_one_exporters_nan_does_not_hide_how_near_the_next_came(monkeypatch):
    differences = iter([np.nan, 0.002])
    monkeypatch.setattr(checking, "compared", lambda *_: (next(differences), False))
    with pytest.raises(UserError, match=r"differs from torch \(by 0\.002;"):
        assert_exports(after(nn.Identity()))


@pytest.mark.parametrize("name", ["ATCNet", "EEGNeX", "MSVTNet"])
def test_braindecodes_architectures_export(name):
    pytest.importorskip("braindecode")
    assert_exports(network("braindecode", layout_of(n_times=450), architecture=name))
