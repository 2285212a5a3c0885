import numpy as np
import pytest

from rolandic.analysis.model_tables import contribution_table, filter_bank_patterns, pattern_table


def test_a_pattern_shows_the_source_and_not_the_noise_that_its_filter_cancels():
    mixing = np.array([[1.0, 1.0], [0.0, 1.0]])  # the source reaches only C3; the noise, both
    unmixing = np.linalg.inv(mixing)
    table = pattern_table(["C3", "C4"], (8, 12), {"source": -3 * unmixing[0]}, mixing @ mixing.T)
    assert unmixing[0].tolist() == [1, -1]
    assert table.to_numpy().tolist() == [
        ["8-12 Hz", "source", "C3", 1],
        ["8-12 Hz", "source", "C4", 0],
    ]


def test_a_banks_filters_are_numbered_from_the_most_influential():
    identities, influence = np.stack([np.eye(2)] * 2), np.array([[1, 2], [3, 3]])
    bands = [(8, 12), (12, 16)]
    table = filter_bank_patterns(["C3", "C4"], bands, identities, influence, identities)["patterns"]
    assert table.query("weight == 1")[["band", "component", "channel"]].to_numpy().tolist() == [
        ["8-12 Hz", "1", "C4"],
        ["8-12 Hz", "2", "C3"],
        ["12-16 Hz", "1", "C3"],
        ["12-16 Hz", "2", "C4"],
    ]


def test_a_bank_without_bands_has_no_table():
    assert filter_bank_patterns(["C3"], [], [], [], []) == {}


def test_shares_are_the_summed_absolute_weights_over_their_total():
    weights = np.zeros((1, 2, 2, 3, 4, 2))
    weights[0, 0, 0, 1, 0] = [1, -2]
    weights[0, 0, 1, 2, 2:, 0] = [-4, 3]
    lags, frequencies = np.array([-0.15, -0.05]), np.array([10.0, 30.0, 61.0, 110.0])
    table = contribution_table(weights, ["left", "idle"], lags, list("abc"), frequencies)

    def shares(by):
        return table.query("state == 'left' and by == @by").set_index(by)["share"].to_dict()

    assert shares("channel") == pytest.approx({"a": 0, "b": 0.3, "c": 0.7})
    assert shares("lag") == pytest.approx({-0.15: 0.3, -0.05: 0.7})
    assert shares("frequency") == pytest.approx({10: 0.3, 30: 0, 61: 0.4, 110: 0.3})
    assert shares("band") == pytest.approx({"10-15 Hz": 0.3, "16-30 Hz": 0, "61-110 Hz": 0.7})
    assert (table.loc[table["state"] == "idle", "share"] == 0).all()
