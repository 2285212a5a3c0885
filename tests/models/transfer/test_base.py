import numpy as np
import pytest
import torch

from tests.support.transfer import CHANNELS, fitted, person, pool_of

TIMES = np.arange(20) / 10


@pytest.fixture(scope="module")
def base():
    return fitted(person(0), 0, pool_of(3), epochs=2).base


@pytest.fixture
def aligned():
    return torch.randn(5, 2, 40, len(CHANNELS), generator=torch.Generator().manual_seed(0))


def test_mirroring_the_scalp_swaps_the_classes(base, aligned):
    mirrored = aligned[..., [1, 0, 4, 3, 2, 6, 5, 7]]
    torch.testing.assert_close(base(mirrored), base(aligned).flip(-1))


def test_the_order_of_channels_and_of_classes_is_free(base, aligned):
    order = [3, 0, 7, 1, 6, 2, 5, 4]
    moved = base.on_channels(order, 0.1).on_frames(TIMES, TIMES).on_classes([1, 0])
    torch.testing.assert_close(moved(aligned[..., order]), base(aligned).flip(-1))


def test_frames_that_the_base_never_saw_count_for_nothing(base):
    weights = base.on_frames(TIMES, TIMES + 1).time_weights
    seen = base.time_weights[..., 10:]
    torch.testing.assert_close(weights[..., :10], seen / seen.sum(dim=-1, keepdim=True))
    assert not weights[..., 10:].any()
