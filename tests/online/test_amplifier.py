import numpy as np
import pytest

from rolandic.common.errors import UserError
from rolandic.online.sources import Amplifier, Description
from tests.support.deployment import CHANNELS

MICROVOLTS = 10 * np.random.default_rng(0).normal(size=(200, 8))


def stream(channels=CHANNELS, unit=None):
    return Description("amp", 128, 8, channels, unit and [unit] * 8)


@pytest.mark.parametrize(
    ("declared", "chosen", "factor"),
    [
        *(("microvolts", None, 1), ("µV", None, 1), ("mV", None, 1e-3), ("volts", None, 1e-6)),
        *(("0", None, 1e-6), ("-6", None, 1), (None, None, 1), (None, "V", 1e-6), ("V", "uV", 1)),
    ],
)
def test_units_are_honoured(model, declared, chosen, factor, caplog):
    amplifier = Amplifier(model.manifest, stream(CHANNELS[::-1], declared), unit=chosen)
    samples = amplifier.microvolts(MICROVOLTS[:, ::-1] * factor)
    np.testing.assert_allclose(samples, MICROVOLTS.T, rtol=1e-6)
    assert ("declares no voltage unit" in caplog.text) == (declared is chosen is None)


def test_wrong_units_are_noticed_once_the_signal_is_alive(model):
    amplifier = Amplifier(model.manifest, stream())
    amplifier.microvolts(0 * MICROVOLTS)
    with pytest.raises(UserError, match="--units"):
        amplifier.microvolts(MICROVOLTS * 1e-6)


def test_channels_need_names(model):
    with pytest.raises(UserError, match="--channel-names"):
        Amplifier(model.manifest, stream(None))
    with pytest.raises(UserError, match=r"lacks 1 channel\(s\): Pz"):
        Amplifier(model.manifest, stream([*CHANNELS[:7], "Oz"]))
    assert Amplifier(model.manifest, stream(None), CHANNELS).microvolts(MICROVOLTS).shape == (
        8,
        200,
    )
