import pytest

from rolandic import load
from tests.support.people import FILES, louder, noise, store, succeeded


@pytest.mark.parametrize("protocol", ["within_session", "cross_subject"])
def test_protocol_seed_draws_the_folds_of_the_estimate(rolandic, protocol):
    def scores(*seeds):
        options = "model=csp_lda", f"protocol={protocol}", "out=model", "overwrite=true"
        succeeded(rolandic("train", *FILES, *options, *seeds))
        return load("model").manifest.training.estimate.scores

    store(louder(noise(1), gain=1.03))
    assert scores("seed=1", "protocol.seed=7") == scores("seed=7") != scores("seed=1")
