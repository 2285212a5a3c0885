"""The base class of every dataset, and the registry of datasets."""

from abc import abstractmethod
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import pandas as pd
from pydantic import Field, PositiveFloat

from rolandic.common.errors import UserError, listing
from rolandic.common.settings import Settings, Text, Texts, explained
from rolandic.common.text import folded, same_name
from rolandic.common.user_code import Registry
from rolandic.data.recording import Recording
from rolandic.data.task import Task
from rolandic.data.tasks.class_task import ClassTask

SOURCES = Registry(
    "dataset source",
    {
        "bciciv4": "rolandic.data.sources.bciciv4:BciCompetitionIv4",
        "bids": "rolandic.data.sources.bids:Bids",
        "files": "rolandic.data.sources.files:Files",
        "moabb": "rolandic.data.sources.moabb:MoabbSource",
        "neurotycho": "rolandic.data.sources.neurotycho:NeuroTycho",
        "physionet": "rolandic.data.sources.physionet:PhysionetSource",
        "sim_bimanual": "rolandic.data.simulation.eeg:SimulatedBimanual",
        "sim_ecog": "rolandic.data.simulation.ecog:SimulatedEcog",
        "sim_plane": "rolandic.data.simulation.eeg:SimulatedPlane",
        "sim_within_limb": "rolandic.data.simulation.eeg:SimulatedWithinLimb",
    },
    group="rolandic.sources",
)


class Home(NamedTuple):
    """The dataset that a subject belongs to."""

    key: str  # under which its options go; empty if there is only one dataset
    source: "Source"
    subject: str  # as that dataset names them


class Source(Settings):
    """A dataset. Its fields are the `dataset.*` options."""

    simulated: ClassVar[bool] = False
    recordings_chosen_by: ClassVar[str] = "dataset.sessions or dataset.runs"

    source: str = Field(description="The reader that opens the dataset. The preset sets it.")
    name: Text = Field(
        description="The name in the `dataset` column of the results. With `dataset=moabb`, it is "
        "also the name of MOABB's dataset class."
    )
    subjects: Texts | None = Field(
        default=None,
        description="The subjects to use, by their names or numbers in the dataset. By default, "
        "all subjects are used. `physionet_mi` uses only the subjects on disk, if there are any.",
    )
    sessions: Texts | None = Field(
        default=None, description="The sessions to use. By default, all sessions are used."
    )
    runs: Texts | None = Field(
        default=None, description="The recording runs to use. By default, all runs are used."
    )
    scale: PositiveFloat = Field(
        default=1.0,
        description="A factor that multiplies the signal, to correct wrongly declared units.",
    )
    labels: dict[Text, Texts] | None = Field(
        default=None,
        description="The event labels that this dataset uses for the task's classes, as in "
        "`{left_hand:T1,right_hand:T2}`.",
    )

    @abstractmethod
    def available_subjects(self) -> list[str]:
        """Return the names of all subjects, in natural order."""

    @abstractmethod
    def recordings(self, subject: str, task: Task) -> Iterator[Recording]:
        """Yield the chosen sessions and runs in the order of recording, reading one at a time."""

    @abstractmethod
    def fingerprint(self, subject: str, task: Task) -> str:
        """Return a digest of the content of `recordings`, without reading the signals.

        The options are hashed separately, so a simulator returns only a version number.
        """

    def participants(self) -> pd.DataFrame | None:
        """Return a table of facts about the subjects, with a text column `subject`, if any."""
        return None

    def public_name(self) -> str | None:
        """Return the name of a published dataset, whose subject names identify the same people."""
        return None

    def chosen_subjects(self, task: Task | None = None) -> list[str]:
        return choose(self.subjects, self.available_subjects(), "subject", self.name)

    def subjects_named(self, names: Sequence[str], task: Task | None = None) -> list[str]:
        """Return the subjects that the user means by these names or numbers."""
        return choose(names, self.available_subjects(), "subject", self.name)

    @property
    def datasets(self) -> "dict[str, Source]":
        """The datasets that it consists of, by their keys."""
        return {"": self}

    @property
    def names(self) -> dict[str, str]:
        """Each dataset's name in the results. Datasets with equal names go by their keys."""
        counts = Counter(one.name for one in self.datasets.values())
        return {k: one.name if counts[one.name] == 1 else k for k, one in self.datasets.items()}

    def home(self, subject: str) -> Home:
        return Home("", self, subject)

    def holding(self, subjects: Sequence[str]) -> "Source":
        """Return the source without the datasets that hold none of these subjects."""
        return self

    def labelled(self, task: Task) -> Task:
        """Return the task with this dataset's `labels` in the place of those that they rename."""
        if not self.labels or not isinstance(task, ClassTask):
            return task
        renamed = {folded(name): labels for name, labels in self.labels.items()}
        taken = {folded(label) for labels in renamed.values() for label in labels}

        def own(name: str, labels: Sequence[str]) -> Sequence[str]:
            given = [label for one in labels for label in renamed.get(folded(one), ())]
            kept = [one for one in labels if folded(one) not in {*taken, *renamed}]
            return renamed.get(folded(name)) or [*given, *kept]

        classes = {name: own(name, labels) for name, labels in task.classes.items()}
        with explained("dataset.labels"):
            return task.model_validate({**dict(task), "classes": classes})

    def as_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude=None if self.labels else {"labels"})

    def content_options(self) -> dict[str, Any]:
        """Return the options that affect one subject's recordings, whoever else is chosen."""
        ignored = {"subjects", "n_subjects", "root"}
        return {key: value for key, value in self.as_json().items() if key not in ignored}


def choose(
    wanted: Sequence[str] | None, present: Sequence[str], what: str, where: str
) -> list[str]:
    """Return the subjects, sessions or runs that the user asked for, in the dataset's order."""
    if wanted is None:
        return list(present)
    chosen: set[str] = set()
    for name in wanted:
        matches = [name] if name in present else [one for one in present if same_name(name, one)]
        if not matches:
            raise UserError(
                f"{where} has no {what} '{name}'. It has {listing(present)}.",
                f"Choose among those with dataset.{what}s.",
            )
        chosen.update(matches)
    if not chosen:
        raise UserError(f"dataset.{what}s is empty.", f"Name a {what}, or leave the option out.")
    return [name for name in present if name in chosen]


def open_source(options: Mapping[str, Any]) -> Source:
    """Return the source that a dataset config describes."""
    kind: type[Source] = SOURCES.load(str(options.get("source")), Source)
    return kind.parse(options, "dataset")
