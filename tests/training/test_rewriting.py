import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.profiler import profile

from rolandic.api.decoder_module import DecoderModule
from rolandic.data.layout import Layout
from rolandic.training.rewriting.scores import RewrittenScores

SIZES = st.tuples(*[st.sampled_from([1, 3, 5])] * 2)


@given(
    kernel=SIZES,
    margin=st.tuples(*[st.integers(0, 2)] * 2),
    maps=st.integers(1, 2),
    options=st.sampled_from([{}, {"bias": False}, {"stride": 2}, {"padding": (0, 1)}]),
)
def test_any_convolution_gives_its_own_values_and_gradients(kernel, margin, maps, options):
    torch.manual_seed(0)
    layer = nn.Conv2d(maps, 4, kernel, **options).double()
    sizes = [size + more for size, more in zip(kernel, margin, strict=True)]
    image = torch.randn(3, maps, *sizes, dtype=torch.float64, requires_grad=True)
    found = []
    for scores in (layer(image), RewrittenScores(layer, layer)(image)):
        gradients = torch.autograd.grad(scores.square().sum(), [image, *layer.parameters()])
        found.append([scores, *gradients])
    torch.testing.assert_close(*found)


class Shallow(nn.Module):
    def __init__(self):
        super().__init__()
        self.filters = nn.Conv2d(1, 2, (3, 5))

    def forward(self, windows):
        return self.filters(windows[:, None]).square().mean(dim=(2, 3))


@pytest.mark.parametrize(("fast", "used"), [(True, "aten::conv1d"), (False, "aten::conv2d")])
def test_only_fast_training_rewrites_a_users_filter(fast, used):
    layout = Layout(channels=("C3", "Cz", "C4"), sfreq=100, n_times=50, outputs=("a", "b"))
    module = DecoderModule(Shallow(), layout, fast=fast)
    batch = torch.ones(4, 3, 50), torch.arange(4) % 2
    module.training_step(batch)
    with profile() as steps:
        module.training_step(batch)
    assert {event.name for event in steps.events()} & {"aten::conv1d", "aten::conv2d"} == {used}
