"""A time column that names no unit gives the right rate, or the rate is asked for."""

import numpy as np
import pytest

from rolandic.common.errors import UserError
from rolandic.data.formats.open_recording import open_recording
from rolandic.data.formats.options import ReadOptions

TICKS = [1e-2, 1e-4, 1e-7, 2**-15]


@pytest.fixture
def read(tmp_path):
    def opened(rate, unit, packet=1, mains=0, lost=slice(0), **options):
        rows = np.arange(4000)
        stamps = 4_000_000 + (rows // packet * packet / rate / unit).round(6 * (unit == 1))
        signal = np.random.default_rng(0).normal(0, 10, (len(rows), 2))
        signal += mains * np.sin(2 * np.pi * 50 * rows / rate)[:, None]
        table, path = np.delete(np.column_stack([stamps, signal]), lost, 0), tmp_path / "run.csv"
        np.savetxt(path, table, "%.6f", ",", header="TimeStamp,C3,C4", comments="")
        return open_recording(path, ReadOptions(**options))

    return opened


def rate_unless_asked(read, rate, *arguments):
    try:
        return read(rate, *arguments).sfreq
    except UserError as error:
        return rate if "--sfreq" in str(error) else None


@pytest.mark.parametrize("packet", [1, 33])
@pytest.mark.parametrize("tick", TICKS)
def test_ticks_give_no_wrong_rate(read, tick, packet):
    for rate in (125, 128, 250, 256, 500, 512):
        assert rate_unless_asked(read, rate, tick, packet) == pytest.approx(rate, rel=0.005)


@pytest.mark.parametrize(("rate", "tick"), [(1000, 1e-4), (2000, 1e-7), (200, 1e-2), (250, 1e-5)])
def test_the_mains_line_shows_ticks_that_pass_for_an_ordinary_unit(read, rate, tick):
    assert rate_unless_asked(read, rate, tick, 1, 30) == rate


@pytest.mark.parametrize("mains", [0, 30])
@pytest.mark.parametrize("unit", [1, 1e-3, 1e-6, 1e-9])
def test_ordinary_units_need_no_option(read, unit, mains):
    fast = (1250, 2034.5, 5000) if unit != 1e-3 else ()
    for rate in (64, 100, 173.61, 220, 256, 400, 500, 2000, *fast):
        assert read(rate, unit, 1, mains).sfreq == pytest.approx(rate, rel=1e-3)


@pytest.mark.parametrize("tick", TICKS[1:])
def test_ticks_show_their_gaps_once_the_rate_is_given(read, tick):
    assert read(250, tick, lost=slice(2000, 2100), sfreq=250).breaks == (2000,)
