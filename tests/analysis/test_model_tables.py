import numpy as np

from rolandic.analysis.patterns import pattern_table


def test_a_pattern_shows_the_source_and_not_the_noise_that_its_filter_cancels():
    mixing = np.array([[1.0, 1.0], [0.0, 1.0]])  # the source reaches only C3; the noise, both
    unmixing = np.linalg.inv(mixing)
    table = pattern_table(["C3", "C4"], (8, 12), {"source": -3 * unmixing[0]}, mixing @ mixing.T)
    assert unmixing[0].tolist() == [1, -1]
    assert table.to_numpy().tolist() == [
        ["8-12 Hz", "source", "C3", 1],
        ["8-12 Hz", "source", "C4", 0],
    ]
