import shutil

import pytest

from rolandic.deploy.saved_model import load
from tests.support.deployment import deployed


@pytest.fixture(scope="session")
def files(tmp_path_factory):
    return deployed(tmp_path_factory.getbasetemp())


@pytest.fixture(scope="session")
def model(files):
    return load(files.onnx)


@pytest.fixture
def copy(files, tmp_path):
    """A saved folder that the test may spoil."""
    return shutil.copytree(files.folder, tmp_path / "copy")
