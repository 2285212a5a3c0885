import numpy as np
import pytest
from sklearn.model_selection import StratifiedKFold, cross_val_score

import rolandic as package
from rolandic.common.csv_files import read_csv
from tests.support.spine import QUICK, rhythm_trials, unit_stamps

SMALL = {"dataset.n_subjects": 1, "dataset.n_trials": 15}
OWN_MODELS = """
import torch
from pyriemann.estimation import Covariances
from pyriemann.spatialfilters import CSP
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.pipeline import make_pipeline

def pipeline(n_filters):
    return make_pipeline(Covariances("oas"), CSP(n_filters), LinearDiscriminantAnalysis())

class Net(torch.nn.Linear):
    def __init__(self, n_chans, n_times, n_outputs):
        super().__init__(n_chans, n_outputs)

    def forward(self, windows):
        return super().forward(windows.var(dim=-1).log())
"""


def test_the_public_names_are_these():
    assert sorted(name for name in package.__all__ if getattr(package, name)) == [
        *("Classifier", "DecoderModule", "Regressor", "TrialsDataModule", "UserError"),
        *("benchmark", "export", "load", "load_epochs", "nn", "save", "train"),
    ]


def test_epochs_and_the_estimator_give_the_benchmarks_score(tmp_path):
    results = package.benchmark(SMALL, model="csp_lda", seed=3, out=tmp_path)
    epochs = package.load_epochs(1, SMALL)
    folds = StratifiedKFold(5, shuffle=True, random_state=3).split(
        epochs.events, epochs.events[:, 2]
    )
    labels = epochs.metadata["label"]
    model = package.Classifier("csp_lda", sfreq=epochs.info["sfreq"])
    found = cross_val_score(model, epochs.get_data() * 1e6, labels, cv=folds, scoring="roc_auc")
    assert found.mean() == pytest.approx(results["score"][0])
    from_epochs = package.Classifier("csp_lda").fit(epochs, labels).predict_proba(epochs)
    from_array = model.fit(epochs.get_data() * 1e6, labels).predict_proba(epochs.get_data() * 1e6)
    np.testing.assert_allclose(from_epochs, from_array, atol=1e-6)


def test_the_regressor_follows_its_targets_shape():
    windows = rhythm_trials(200).windows
    power = np.log(windows[:, 0].var(axis=-1))
    model = package.Regressor("pls", sfreq=500).fit(windows[:150], power[:150])
    assert model.predict(windows[150:]).shape == (50,)
    assert model.score(windows[150:], power[150:]) > 0.5


@pytest.mark.parametrize(("sfreq", "factor", "message"), [(None, 1, "sfreq"), (128, 1e-6, "volts")])
def test_an_array_must_have_a_rate_and_be_in_microvolts(sfreq, factor, message):
    trials = rhythm_trials()
    with pytest.raises(package.UserError, match=message):
        package.Classifier("csp_lda", sfreq=sfreq).fit(trials.windows * factor, trials.targets)


def test_our_models_run_inside_moabbs_evaluation(real_data, tmp_path, monkeypatch):
    from moabb.datasets import PhysionetMI
    from moabb.evaluations import WithinSessionEvaluation
    from moabb.paradigms import LeftRightImagery

    monkeypatch.setenv("MNE_DATA", str(real_data / "mne_data"))
    monkeypatch.setenv("MOABB_DOWNLOAD_PROVIDER", "upstream")
    monkeypatch.setenv("_MNE_FAKE_HOME_DIR", str(tmp_path))
    dataset = PhysionetMI(subjects=[1])
    dataset.feet_runs = []
    evaluation = WithinSessionEvaluation(
        paradigm=LeftRightImagery(), datasets=[dataset], random_state=42, hdf5_path=str(tmp_path)
    )
    pipelines = {
        "csp": package.Classifier("csp_lda", sfreq=160, passband=(8, 32)),
        "net": package.Classifier(
            "fbcnet", sfreq=160, options={"max_epochs": 3, "refit_epochs": 1}
        ),
    }
    found = evaluation.process(pipelines).set_index("pipeline")["score"]
    assert found["csp"] == pytest.approx(0.85, abs=0.01)
    assert 0 < found["net"] <= 1


@pytest.mark.usefixtures("no_report")
def test_a_users_models_join_through_one_config_file(rolandic, tmp_path):
    (tmp_path / "lab/model").mkdir(parents=True)
    (code := tmp_path / "lab/own.py").write_text(OWN_MODELS)
    (tmp_path / "lab/pipe.yaml").write_text(
        "family: sklearn_pipeline\nfactory: own.py:pipeline\noptions: {n_filters: 6}\nband: [8, 32]"
    )
    (tmp_path / "lab/model/net.yaml").write_text(
        "net:\n  family: torch_module\n  factory: lab/own.py:Net\n"
    )
    command = ("benchmark", "--config-dir", "lab", *QUICK, "model=[lab/pipe.yaml,net,csp_lda]")
    assert rolandic(*command, "trainer.max_epochs=2", "out=r").status == 0
    table = read_csv(tmp_path / "r/results.csv").pivot(
        index="subject", columns="pipeline", values="score"
    )
    assert list(table["pipe"]) == pytest.approx(list(table["csp_lda"]))
    assert table["net"].between(0, 1).all()
    code.write_text(OWN_MODELS + "# edited\n")
    rolandic(*command, "trainer.max_epochs=2", "out=r")
    assert len(unit_stamps(tmp_path / "r")) == 10
