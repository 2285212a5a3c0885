from types import SimpleNamespace

import pandas as pd

from rolandic.cli.run_display import print_outcome
from tests.support.runs import results, run_of


def test_the_spread_over_seeds_stands_beside_that_over_subjects(capsys, tmp_path):
    seeds = [results({"a": [mean - 0.1, mean, mean + 0.1]}, seed=mean) for mean in (0.65, 0.5)]
    run = run_of(*seeds, failures=pd.DataFrame(columns=[*seeds[0], "reason"]))
    print_outcome(SimpleNamespace(out=tmp_path, run=run, tables=run.tables, verdict="", report=""))
    text = " ".join(capsys.readouterr().out.split())
    assert "roc_auc seed SD" in text
    assert "a 0.575 ± 0.100 0.106" in text
