"""What the manual's Python examples give. test_pages_run runs all of them."""

import pytest

from tests.support.manual import python_block


def test_a_simulator_tells_what_it_planted():
    exec(python_block("source.planted"), names := {})
    assert names["person"].frequency == pytest.approx(19.62, abs=0.01)
