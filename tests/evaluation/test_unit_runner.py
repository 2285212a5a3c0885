import gc
import weakref

import pytest

from rolandic.cli.config_arguments import compose_command
from rolandic.config.options import Benchmark
from rolandic.evaluation.unit_runner import UnitRunner
from rolandic.workflows.planning import plan


@pytest.mark.parametrize("model", ["csp_lda", "fbcnet"])
def test_a_subjects_trials_are_freed_without_the_garbage_collector(model, monkeypatch, tmp_path):
    small = ["dataset.n_subjects=2", "dataset.n_runs=1", "dataset.n_trials=10"]
    config = compose_command("benchmark", [f"model={model}", "trainer.max_epochs=1", *small])
    monkeypatch.chdir(tmp_path)
    first, second = (entry.unit for entry in plan([Benchmark.parse(config)]))
    runner = UnitRunner()
    runner.run(first)  # compiling a kernel leaves cycles of its own
    gc.collect()
    gc.disable()
    try:
        runner.run(first)
        trials = weakref.ref(runner._trials(first))
        runner.check(second)
        assert trials() is None
    finally:
        gc.enable()
