"""Calls MOABB and finds its files, without MOABB's side effects.

MNE's config is never changed, and the network is used only for files that are missing.
"""

import logging
import os
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import mne

from rolandic.common.environment import with_variables
from rolandic.common.errors import UserError, raise_unless_damage, unknown

log = logging.getLogger(__name__)
Result = TypeVar("Result")
_LICENCE = re.compile(r"accept=True")
_MISSING_TOOL = re.compile(
    r"pip install|conda install|No module named|could not be imported|extraction tool", re.I
)
_OFFLINE = ContextVar("offline", default=False)

_SUBJECT_FOLDER = re.compile(r"(?:s|p|sub|subj|subject)[-_ ]?([0-9]+)(?![0-9])", re.I)
# The numbers in the folders' names, from MOABB's subject 1 on, where the two differ.
FOLDER_NUMBERS = {
    "Chang2025": [number for number in range(201, 231) if number not in (207, 218)],
    "Kumar2024": [number for number in range(1, 20) if number != 10],
}


def open_dataset(name: str, options: Mapping[str, Any]) -> Any:
    """Open one of MOABB's motor-imagery datasets, by class name in any case and with - or _."""
    from moabb import datasets
    from moabb.datasets.base import BaseDataset

    from rolandic.data.sources import moabb_datasets

    classes = {
        key: vars(moabb_datasets).get(key, value)
        for key, value in vars(datasets).items()
        if isinstance(value, type) and issubclass(value, BaseDataset)
    }
    class_name = {key.casefold(): key for key in classes}.get(name.replace("-", "_").casefold())
    if class_name is None:
        raise unknown("MOABB dataset", name, classes)
    try:
        dataset = classes[class_name](**options)
    except (TypeError, ValueError) as error:
        raise UserError(
            f"MOABB's {class_name} rejects its options: {error}", "Correct dataset.options."
        ) from None
    if dataset.paradigm != "imagery":
        raise UserError(
            f"{class_name} is a {dataset.paradigm} dataset.", "Choose a motor-imagery dataset.name."
        )
    # Keeps the EOG, which cleaning and the eye control need.
    dataset.return_all_modalities = True
    return dataset


def call_moabb(
    action: Callable[[], Result],
    what: str,
    root: str | None,
    download: bool,
    fetch: Callable[[], None] = lambda: None,
) -> Result:
    """Run `action` on local files; if some are missing, `fetch` and run it with the network."""
    folder = data_root(root)
    if download or not (root or mne.get_config("MNE_DATA")):  # MOABB needs its default folder
        folder.mkdir(parents=True, exist_ok=True)
    with _rooted(root):
        try:
            if folder.is_dir():
                with _offline():
                    return action()
        except _WouldDownload:
            pass
        except Exception as error:
            raise_unless_damage(error)
            raise unreadable(f"MOABB cannot read {what} in {folder}: {error}") from None
        if not download:
            raise missing_files(what, folder, "dataset.download is false")
        log.info("Downloading %s into %s", what, folder)
        try:
            fetch()
            return action()
        except Exception as error:
            raise_unless_damage(error)
            if _LICENCE.search(text := str(error)) or _MISSING_TOOL.search(text):
                raise unreadable(f"MOABB cannot read {what} in {folder}: {text}") from None
            why = f"the download failed ({type(error).__name__}: {text[:300]})"
            raise missing_files(what, folder, why) from None


def data_root(root: str | None, sign: str = "") -> Path:
    """Return `dataset.root`, or else the folder where MNE keeps the dataset."""
    configured = mne.get_config(f"MNE_DATASETS_{sign}_PATH") or mne.get_config("MNE_DATA")
    return Path(root or configured or "~/mne_data").expanduser().absolute()


def unreadable(cause: str) -> UserError:
    """Return an error whose remedy suits MOABB's message, since the error's type says nothing."""
    remedy = "If a file is damaged, delete it so that it is downloaded again."
    if _LICENCE.search(cause):
        remedy = "Read the dataset's licence. To accept it, add: +dataset.options.accept=true"
    elif _MISSING_TOOL.search(cause):
        remedy = "Install the package or tool that it names, and run the command again."
    return UserError(cause, remedy)


def missing_files(what: str, folder: Path, why: str) -> UserError:
    return UserError(
        f"the files of {what} are missing from {folder}, and {why}.",
        "Point dataset.root at the folder that holds MNE's downloads, choose other "
        "dataset.subjects, or allow the download on a machine with a network.",
    )


@contextmanager
def with_mirror(dataset: Any, subject: int) -> Iterator[None]:
    """Let the dataset take files from the store of MOABB's mirror, NEMAR, without filling it.

    `get_data` would fill it first, even where the files are on disk from their original host.
    """
    from moabb.datasets import download

    if (deposit := dataset.nemar_id) is None:
        yield
        return
    store = download.nemar_store(dataset.code, deposit)
    names = [subject, (dataset.nemar_subject_template or "{subject}").format(subject=subject)]
    if not download.nemar_sourcedata_is_local(store, names):
        dataset.nemar_id = None
    try:
        with download.active_sourcedata_store(store / "sourcedata"):
            yield
    finally:
        dataset.nemar_id = deposit


def fill_mirror(dataset: Any, subject: int) -> None:
    """Download a subject from MOABB's mirror, unless its provider is set to the original host."""
    from moabb.datasets.download import NemarDownloadError
    from moabb.utils import get_download_provider

    if dataset.nemar_id is None or (provider := get_download_provider()) == "upstream":
        return
    try:
        dataset.sourcedata_path(subject)
    except NemarDownloadError as error:
        if provider == "nemar":
            raise
        log.info("%s Trying the dataset's own host.", error)


def subject_files(found: Any, code: str, subject: int) -> list[Path]:
    """List a subject's files, from the file, folder or nested lists that `data_path` returns."""
    if isinstance(found, dict):
        found = list(found.values())
    if isinstance(found, list | tuple):
        return [path for item in found for path in subject_files(item, code, subject)]
    if found is None:
        return []
    path = Path(str(found))
    number = FOLDER_NUMBERS[code][subject - 1] if code in FOLDER_NUMBERS else subject
    parts = [path]
    if _number_in(path.name) is None and (own := _own_folders(path, number)):
        parts = [*own, *path.glob("*.txt")]  # such as a list of everyone's labels
    return sorted(one for part in parts for one in (part, *part.rglob("*")) if one.is_file())


class _WouldDownload(BaseException):
    """Stops a download. It is not an Exception, so MOABB neither retries nor swallows it."""


def _refuse_lookups(event: str, arguments: tuple[Any, ...]) -> None:
    if event == "socket.getaddrinfo" and _OFFLINE.get():
        raise _WouldDownload


@cache
def _watch_lookups() -> None:
    sys.addaudithook(_refuse_lookups)


@contextmanager
def _offline() -> Iterator[None]:
    """Stop the first lookup of a host in this thread, since MOABB has no offline mode.

    Python's audit hook replaces no function, and does nothing outside this context.
    """
    _watch_lookups()
    token = _OFFLINE.set(True)
    try:
        yield
    finally:
        _OFFLINE.reset(token)


@contextmanager
def _rooted(root: str | None) -> Iterator[None]:
    """Point MOABB at the root through the environment, which overrides MNE's config file.

    Its loaders take no folder, and write MNE's config if they find none. Only what differs from
    MNE's own settings is set.
    """
    keys = ["MNE_DATA"]
    if root is not None:
        known = (*os.environ, *mne.get_config())
        keys += [key for key in known if re.fullmatch("MNE_DATASETS_.+_PATH", key)]
    folder = data_root(root)
    settings = {
        key: str(folder)
        for key in keys
        if not (now := mne.get_config(key)) or Path(now).expanduser() != folder
    }
    with with_variables(settings), mne.use_log_level("error"), _quiet():
        yield


@contextmanager
def _quiet() -> Iterator[None]:
    import pooch

    levels = {logger: logger.level for logger in (logging.getLogger("moabb"), pooch.get_logger())}
    for logger in levels:
        logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


def _number_in(name: str) -> int | None:
    match = _SUBJECT_FOLDER.match(name)
    return int(match[1]) if match else None


def _own_folders(whole: Path, number: int) -> list[Path]:
    """Return the subject's folders within `whole`, the folder of the whole dataset."""
    own = []
    for parent, folders, _ in os.walk(whole):
        own += [Path(parent, name) for name in folders if _number_in(name) == number]
        folders[:] = [name for name in folders if _number_in(name) is None]
    return own
