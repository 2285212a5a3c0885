"""Pipeline files in MOABB's form."""

import sys

import pytest
import yaml
from sklearn.model_selection import GridSearchCV, StratifiedKFold

from rolandic.common.errors import UserError
from rolandic.config.composer import compose_config
from rolandic.config.options import TrainingRun
from rolandic.evaluation.scoring import cross_validate
from rolandic.models.pipelines import assembled
from rolandic.training.fit import FitContext
from tests.support.spine import protocol_of, rhythm_trials

POWER = {"name": "LogVariance", "from": "moabb.pipelines.features"}
SVM = {"name": "SVC", "from": "sklearn.svm", "parameters": {"kernel": "linear"}}
OWN_STEPS = """
from sklearn.preprocessing import FunctionTransformer
def Volts(): return FunctionTransformer(lambda epochs: epochs.get_data() * 1e6)
def Bank(): return FunctionTransformer(lambda x: x.var(axis=2).reshape(len(x), 36))
"""


@pytest.fixture
def model(tmp_path, monkeypatch):
    (tmp_path / "own_moabb_steps.py").write_text(OWN_STEPS)
    monkeypatch.syspath_prepend(tmp_path)
    sys.modules.pop("own_moabb_steps", None)

    def read(steps, paradigm="MotorImagery", **more):
        content = {"name": "Power + SVM 0.1", "paradigms": [paradigm], "pipeline": steps, **more}
        (file := tmp_path / "mine.yml").write_text(yaml.safe_dump(content))
        return FitContext(TrainingRun.parse(compose_config("train", {"model": str(file)})).model)

    return read


def scored(pipeline):
    (block,) = protocol_of(n_folds=2).blocks(rhythm_trials(), "1", 0)
    return cross_validate(block, pipeline)


@pytest.mark.parametrize(
    ("steps", "paradigm"),
    [
        ([POWER], "LeftRightImagery"),
        ([{"name": "Volts", "from": "own_moabb_steps"}, POWER], "MotorImagery"),
        ([{"name": "Bank", "from": "own_moabb_steps"}], "FilterBankMotorImagery"),
    ],
)
@pytest.mark.parametrize("grid", [None, {"svc__C": [0.5, 2]}])
def test_steps_get_the_arrays_epochs_or_bands_that_they_need(model, steps, paradigm, grid):
    pipeline = model([*steps, SVM], paradigm, param_grid=grid)
    found = scored(pipeline)
    assert pipeline.model.name == "Power + SVM 0.1"
    assert found.metrics(found.folds)["roc_auc"] > 0.9


def test_the_grid_is_searched_as_moabb_does_on_training_trials(model):
    grid = {"svc__C": [1e-3, 1], "svc__kernel": ["sigmoid", "rbf"]}
    found = scored(model([POWER, SVM], param_grid=grid))
    windows = found.decoder.candidates[0].prepare(found.trials, []).double().numpy()
    for fold in found.folds:
        inner = StratifiedKFold(3, shuffle=True, random_state=42)
        search = GridSearchCV(assembled([POWER, SVM]), grid, scoring="roc_auc", cv=inner)
        search.fit(windows[fold.train], found.trials.targets[fold.train])
        assert fold.fit.decoder.selected == search.best_params_


def test_an_edit_to_a_steps_code_changes_the_config(model, tmp_path):
    steps = [{"name": "Volts", "from": "own_moabb_steps"}, SVM]
    before = model(steps).model.key
    (tmp_path / "own_moabb_steps.py").write_text(OWN_STEPS + "# edited")
    assert model(steps).model.key != before


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"steps": [{"name": "SVC"}]}, "without `name` or `from`"),
        ({"steps": [{"name": "Net", "from": "not_installed"}]}, "cannot be built"),
        ({"steps": [SVM], "paradigm": "P300"}, "none of those is an imagery"),
        ({"steps": [SVM], "param_grid": {"svm__C": [1]}}, "STEP__OPTION"),
    ],
)
def test_a_file_that_cannot_run_is_refused(model, options, cause):
    with pytest.raises(UserError, match=cause):
        model(**options).build(rhythm_trials().layout)
