import numpy as np
import pytest
from scipy.io import savemat

from rolandic.common.errors import UserError
from rolandic.data.loader import TrialLoader
from rolandic.data.sources.bciciv4 import BciCompetitionIv4
from tests.support.ecog import CLEANING, TASK


def glove(n_samples):
    """Each finger counts the seconds at its own pace, in steps of 40 samples."""
    return np.outer(np.arange(n_samples) // 40 * 0.04, range(1, 6))


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "MNE-bcicompetitionivdataset4-data" / "fingerflexions"
    folder.mkdir(parents=True)
    signal = np.random.default_rng(0).integers(-3000, 3000, (6000, 7), np.int32)
    variables = {"train_data": signal[:4000], "train_dg": glove(4000), "test_data": signal[4000:]}
    savemat(folder / "sub2_comp.mat", variables)
    savemat(folder / "sub2_testlabels.mat", {"test_dg": glove(2000)})
    return folder


def load(root, **options):
    source = BciCompetitionIv4(source="bciciv4", name="bciciv4", root=str(root), **options)
    (subject,) = source.available_subjects()
    return TrialLoader(source, TASK, CLEANING).load(subject)


def test_both_sessions_come_with_five_fingers_in_step_with_the_signal(folder, tmp_path):
    trials = load(tmp_path)
    assert trials.layout.outputs == ("thumb", "index", "middle", "ring", "little")
    assert trials.layout.n_chans == 7
    assert trials.meta["session"].unique().tolist() == ["train", "test"]
    np.testing.assert_allclose(trials.targets, np.outer(trials.meta["onset"], range(1, 6)), 1e-5)


def test_without_the_test_labels_only_the_training_session_loads(folder):
    (folder / "sub2_testlabels.mat").unlink()
    with pytest.raises(UserError, match=r"sub2_testlabels.mat is missing.*\n.*sessions=train"):
        load(folder)
    assert set(load(folder, sessions="train").meta["session"]) == {"train"}


def test_labels_of_another_length_are_explained(folder):
    savemat(folder / "sub2_testlabels.mat", {"test_dg": glove(1200)})
    with pytest.raises(UserError, match="1,200 x 5, but the signal needs 2,000 x 5"):
        load(folder)


def test_a_root_without_the_files_is_explained(tmp_path):
    with pytest.raises(UserError, match="holds no file such as sub1_comp"):
        load(tmp_path)
