from pathlib import Path

import pytest

from rolandic.cli.config_arguments import compose_command
from rolandic.config.options import Benchmark
from rolandic.workflows.search import _on_search_data
from tests.evaluation.test_importance import TINY
from tests.support.people import succeeded
from tests.support.spine import unit_stamps


@pytest.mark.usefixtures("no_report")
def test_a_run_without_explain_reuses_the_units_of_one_with_it(rolandic):
    succeeded(rolandic("benchmark", *TINY, "explain=true", "out=r"))
    before = unit_stamps(Path("r"))
    succeeded(rolandic("benchmark", *TINY, "out=r"))
    assert unit_stamps(Path("r")) == before
    assert [file.parent for file in Path("r").rglob("importance.csv")] == [Path("r/earlier/1")]


def test_the_trials_of_a_search_on_some_subjects_are_not_explained():
    config = compose_command("benchmark", ["explain=true", "search.subjects=[1]"])
    assert not _on_search_data(Benchmark.parse(config)).options.explain
