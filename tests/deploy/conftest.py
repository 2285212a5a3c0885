import shutil

import pytest

from tests.support.deployment import files, model  # noqa: F401 (fixtures)


@pytest.fixture
def copy(files, tmp_path):  # noqa: F811
    """A saved folder that the test may spoil."""
    return shutil.copytree(files.folder, tmp_path / "copy")
