"""Calling MOABB without its side effects: no change to MNE's config, no needless network."""

import logging
import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar
from unittest import mock

import mne

from rolandic.common.errors import UserError, unknown

log = logging.getLogger(__name__)
Result = TypeVar("Result")
NOT_DAMAGE = (MemoryError, PermissionError)  # no reason to tell anyone to delete a file


class _WouldDownload(BaseException):
    """Not an Exception, so that it passes through the downloaders' retry loops at once."""


def data_root(root: str | None, sign: str = "") -> Path:
    """`dataset.root`, or else where MNE keeps the dataset."""
    configured = mne.get_config(f"MNE_DATASETS_{sign}_PATH") or mne.get_config("MNE_DATA")
    return Path(root or configured or "~/mne_data").expanduser().absolute()


@contextmanager
def _rooted(root: str | None) -> Iterator[None]:
    """Point MOABB at the root through the environment, which outranks MNE's config file."""
    folder = str(data_root(root))
    provider = mne.get_config("MOABB_DOWNLOAD_PROVIDER") or "upstream"
    settings = {"MNE_DATA": folder, "MOABB_DOWNLOAD_PROVIDER": provider}
    if root is not None:
        keys = (*os.environ, *mne.get_config())
        settings |= {key: folder for key in keys if re.fullmatch("MNE_DATASETS_.+_PATH", key)}
    moabb_log = logging.getLogger("moabb")
    level = moabb_log.level
    moabb_log.setLevel(logging.ERROR)
    try:
        with mock.patch.dict(os.environ, settings), mne.use_log_level("error"):
            yield
    finally:
        moabb_log.setLevel(level)


def call_moabb(action: Callable[[], Result], what: str, root: str | None, download: bool) -> Result:
    """Run `action` on local files; if some are missing, once more with the network."""
    import pooch

    pooch.get_logger().setLevel(logging.WARNING)
    folder = data_root(root)
    with _rooted(root):
        try:
            if folder.is_dir():
                with mock.patch("socket.getaddrinfo", side_effect=_WouldDownload):
                    return action()
        except _WouldDownload:
            pass
        except NOT_DAMAGE:
            raise
        except Exception as error:
            raise UserError(
                f"MOABB cannot read {what} in {folder}: {error}",
                "If a file is damaged, delete it so that it is downloaded again.",
            ) from None
        if not download:
            raise missing_files(what, folder, "dataset.download is false")
        log.info("Downloading %s into %s", what, folder)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            return action()
        except NOT_DAMAGE:
            raise
        except Exception as error:
            raise missing_files(
                what, folder, f"the download failed ({type(error).__name__})"
            ) from None


def missing_files(what: str, folder: Path, why: str) -> UserError:
    return UserError(
        f"the files of {what} are missing from {folder}, and {why}.",
        "Point dataset.root at the folder that holds MNE's downloads, choose other "
        "dataset.subjects, or allow the download on a machine with a network.",
    )


def open_dataset(name: str, options: Mapping[str, Any]) -> Any:
    """One of MOABB's motor-imagery datasets, by class name in any case and with - or _."""
    from moabb import datasets
    from moabb.datasets.base import BaseDataset

    classes = {
        key: value
        for key, value in vars(datasets).items()
        if isinstance(value, type) and issubclass(value, BaseDataset)
    }
    spelled = {key.casefold(): key for key in classes}.get(name.replace("-", "_").casefold())
    if spelled is None:
        raise unknown("MOABB dataset", name, classes)
    try:
        dataset = classes[spelled](**options)
    except (TypeError, ValueError) as error:
        raise UserError(f"MOABB's {spelled} refuses: {error}", "Correct dataset.options.") from None
    if dataset.paradigm != "imagery":
        raise UserError(
            f"{spelled} is a {dataset.paradigm} dataset.", "Choose a motor-imagery dataset.name."
        )
    # Keeps the EOG, which cleaning and the eye control need.
    dataset.return_all_modalities = True
    return dataset
