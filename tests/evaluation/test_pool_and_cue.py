"""The pool under any protocol within a person, and the controls for the response to the cue."""

from dataclasses import replace

import numpy as np
import pytest

from rolandic.common.csv_files import read_csv
from rolandic.common.errors import UserError
from rolandic.data.cohort import CohortLoader
from rolandic.data.loader import TrialLoader
from rolandic.data.preprocessing.options import Preprocess
from rolandic.data.recording import Event
from rolandic.data.source import Source
from rolandic.results.statistics.cohorts import cohorts_of
from rolandic.results.statistics.verdict import verdict
from tests.support.runs import results, run_of
from tests.support.spine import QUICK, TASK, protocol_of, recording


class Blocks(Source):
    """Cues come in pairs a second apart, and the last is too late for a whole trial."""

    def available_subjects(self):
        return ["1", "2", "3"]

    def fingerprint(self, subject, task):
        return "1"

    def recordings(self, subject, task):
        events = [Event(1.0 + 5 * (i // 2) + i % 2, "ab"[i // 2 % 2]) for i in range(24)]
        events.append(Event(61.0, "a"))
        yield recording(62, seed=int(subject) % 2, subject=subject, events=tuple(events))


@pytest.fixture
def loader(tmp_path, monkeypatch):
    monkeypatch.setenv("ROLANDIC_CACHE", str(tmp_path))
    task = TASK.changed(window=(0, 2))
    return TrialLoader(Blocks(source="blocks", name="blocks"), task, Preprocess())


@pytest.mark.parametrize(("part", "times"), [("cue", slice(61)), ("late", slice(60, None))])
def test_a_part_has_the_trials_and_folds_of_the_whole(loader, part, times):
    whole, own = loader.load("1"), replace(loader, part=part).load("1")
    np.testing.assert_array_equal(own.windows, whole.windows[..., times])
    (first,), (second,) = (protocol_of(n_folds=3).blocks(one, "1", 0) for one in (whole, own))
    assert [list(f.test) for f in first.folds] == [list(f.test) for f in second.folds]


def test_a_subject_under_two_names_is_found(loader):
    cohort = CohortLoader.of(loader, ["1", "2", "3"])
    assert [cohort.twins(subject) for subject in "123"] == [["3"], [], ["1"]]


def test_only_protocols_within_a_person_take_a_pool():
    assert protocol_of("transfer").pool
    with pytest.raises(UserError, match="splits one subject's trials"):
        protocol_of("cross_subject", pool=True)


@pytest.mark.usefixtures("no_report")
def test_a_pool_reaches_the_models_that_use_one(rolandic, tmp_path):
    options = ["protocol=holdout", "protocol.pool=true", "trainer.max_epochs=1", "out=r"]
    outcome = rolandic("benchmark", *QUICK[:2], "model=[csp_lda,fbcnet_transfer]", *options)
    assert outcome.status == 0
    pooled = read_csv(tmp_path / "r/results.csv").groupby("pipeline")["uses_pool"].all()
    assert pooled.to_dict() == {"csp_lda": False, "fbcnet_transfer": True}


@pytest.mark.parametrize(
    ("scores", "warns"), [([0.8, 0.85, 0.8], True), ([0.5, 0.98, 0.45], True), ([0.5, 0.55], False)]
)
def test_the_verdict_warns_where_the_cue_tells_the_classes(scores, warns):
    table = results({"csp": scores, "csp:cue": scores})
    table = table.assign(variant=np.where(table["pipeline"] == "csp", "", "cue"), test_trials=60)
    assert ("after the cue alone" in verdict(cohorts_of([run_of(table)]), [])) == warns
