"""The column `parameters`: how many values a fitted model has learned."""

import numpy as np
import pytest
import torch
from sklearn.dummy import DummyClassifier
from torch import nn

from rolandic.evaluation.protocols import Block, Fold
from rolandic.evaluation.scoring import cross_validate
from rolandic.evaluation.unit_runner import score_tables
from rolandic.training.fit import FitContext
from tests.support.spine import config_of, rhythm_trials

CSP = 4 * 6 + 4 * 2 + 2  # the filters, and LDA's weights and biases
FBCNET = 36 * 6 + 2 * 36 + 36 * 2 + 2  # the spatial filters, the norm and the head
BRIEF = {"max_epochs": 1, "stopping": "none"}


class WithFixedFilter(nn.Module):
    def __init__(self, n_chans, n_outputs):
        super().__init__()
        self.fixed = nn.Parameter(torch.eye(n_chans), requires_grad=False)
        self.head = nn.Linear(n_chans, n_outputs)

    def forward(self, windows):
        return self.head((self.fixed @ windows).var(-1).log())


def guesser():
    return DummyClassifier()


@pytest.mark.parametrize(
    ("model", "options", "expected"),
    [
        ("csp_lda", {"n_filters": 4}, CSP),
        ("csp_lda", {"n_filters": 4, "align": True}, CSP),
        ("fbcnet", BRIEF, FBCNET),
        ("fbcnet", {**BRIEF, "n_models": 2}, 2 * FBCNET),
        (WithFixedFilter, BRIEF, 6 * 2 + 2),
        ("ensemble", {"members": [{"fbcnet": BRIEF}, {"csp_lda": {"n_filters": 4}}]}, CSP + FBCNET),
        ({"family": "sklearn_pipeline", "factory": f"{__name__}:guesser"}, {}, np.nan),
    ],
)
def test_it_counts_what_is_learned_and_no_fixed_filter(model, options, expected):
    block = Block(rhythm_trials(), [Fold(np.arange(30), np.arange(30, 40))], "1")
    scored = cross_validate(block, FitContext(config_of(model, **options)))
    (count,) = score_tables(scored, scored.folds, "roc_auc")["results"]["parameters"]
    assert count == pytest.approx(expected, nan_ok=True)
