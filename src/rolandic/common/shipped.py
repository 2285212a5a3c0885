"""Find the files that come with rolandic, such as the pretrained checkpoints."""

import os
from pathlib import Path

SHIPPED = ("left_right", "grasp_rest")


def shipped_folder(name: str) -> Path:
    """Return a folder of files that a wheel carries inside the package, and a checkout on top."""
    package = Path(__file__).resolve().parents[1]
    return package / name if (package / name).is_dir() else package.parents[1] / name


def checkpoint_folder(name: str) -> Path:
    return shipped_folder("checkpoints") / name


def model_path(given: str | os.PathLike[str]) -> Path:
    """Return a saved model's path. A local file takes precedence over a checkpoint's name."""
    path = Path(given).expanduser()
    return checkpoint_folder(str(path)) if str(path) in SHIPPED and not path.exists() else path
