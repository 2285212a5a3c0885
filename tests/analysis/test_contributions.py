import numpy as np
import pytest

from rolandic.analysis.contributions import contribution_table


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
