"""BCI Competition IV, dataset 4: ECoG of three people, with the flexion of five fingers."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from pydantic import Field

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError
from rolandic.common.settings import Text
from rolandic.common.storage import digest, file_digest
from rolandic.common.text import natural_key
from rolandic.data.formats.arrays.mat_file import load_mat, numbers
from rolandic.data.recording import Recording, Targets
from rolandic.data.source import Source, choose
from rolandic.data.task import Task

_SIGNAL_FILE = re.compile(r"sub([0-9]+)_comp\.mat")
# Where braindecode's BCICompetitionIVDataset4 unpacks the files, under MNE's data folder.
_FOLDERS = ("", "*/", "MNE-bcicompetitionivdataset4-data/*/")
_FINGERS = ("thumb", "index", "middle", "ring", "little")
_SFREQ = 1000.0
_GLOVE_STRIDE = 40  # the glove ran at 25 Hz; the files repeat its samples


class BciCompetitionIv4(Source):
    root: Text | None = Field(default=None, description="The folder with `sub1_comp.mat`.")

    def public_name(self) -> str | None:
        return "bciciv4"

    def available_subjects(self) -> list[str]:
        return sorted(self._signal_files(), key=natural_key)

    def fingerprint(self, subject: str, task: Task) -> str:
        paths = [self._signal_files()[subject], *self._glove_files(subject).values()]
        return digest([file_digest(path) for path in paths])

    def recordings(self, subject: str, task: Task) -> Iterator[Recording]:
        path, glove_files = self._signal_files()[subject], self._glove_files(subject)
        variables = load_mat(path)
        for session, glove_path in glove_files.items():
            signal = numbers(variables, f"{session}_data", path, n_axes=2)
            gloves = variables if glove_path == path else load_mat(glove_path)
            glove = numbers(gloves, f"{session}_dg", glove_path, n_axes=2)
            yield Recording(
                np.ascontiguousarray(signal.T, np.float32),
                _SFREQ,
                channels=tuple(f"ch{number + 1}" for number in range(signal.shape[1])),
                kinds=("ecog",) * signal.shape[1],
                origin=f"{path.name} ({session})",
                subject=subject,
                session=session,
                targets=_fingers(glove, len(signal), glove_path),
            )

    def _signal_files(self) -> dict[str, Path]:
        remedy = "Set dataset.root to the folder that holds sub1_comp.mat."
        if self.root is None:
            raise UserError("dataset.root is not set.", remedy)
        root = Path(self.root).expanduser()
        for folder in _FOLDERS:
            paths = sorted(root.glob(f"{folder}sub*_comp.mat"))
            if found := {m[1]: path for path in paths if (m := _SIGNAL_FILE.fullmatch(path.name))}:
                return found
        raise UserError(f"{root} holds no file such as sub1_comp.mat.", remedy)

    def _glove_files(self, subject: str) -> dict[str, Path]:
        """Return the file with the finger positions of each chosen session."""
        choose(self.runs, ["1"], "run", self.name)
        path = self._signal_files()[subject]
        paths = {"train": path, "test": path.with_name(f"sub{subject}_testlabels.mat")}
        chosen = choose(self.sessions, list(paths), "session", self.name)
        if "test" in chosen and not paths["test"].is_file():
            raise UserError(
                f"{paths['test']} is missing; it holds the finger movements of the test session.",
                "Put it beside the other files, or add dataset.sessions=train.",
            )
        return {session: paths[session] for session in chosen}


def _fingers(glove: Array, n_samples: int, path: Path) -> Targets:
    if glove.shape != (n_samples, len(_FINGERS)):
        raise UserError(
            f"the finger positions in {path} are {glove.shape[0]:,} x {glove.shape[1]}, but the "
            f"signal needs {n_samples:,} x {len(_FINGERS)}.",
            "Check that both files are the same subject's, and unchanged.",
        )
    times = np.arange(0, n_samples, _GLOVE_STRIDE) / _SFREQ
    return Targets(_FINGERS, times, glove[::_GLOVE_STRIDE].astype(np.float64))
