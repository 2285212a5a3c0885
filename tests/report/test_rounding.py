import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from rolandic.report.tables import cells


@given(st.floats(0.049, 0.051), st.floats(-0.001, 0.001))
def test_rounding_moves_neither_a_p_value_across_its_limit_nor_an_interval_across_zero(p, low):
    ((shown_p, shown_low),) = cells(pd.DataFrame({"p": [p], "low": [low]}))
    assert (float(shown_p) < 0.05, float(shown_low) > 0) == (p < 0.05, low > 0)
