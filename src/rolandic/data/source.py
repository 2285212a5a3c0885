"""Where recordings come from: the contract that every dataset keeps, and the table of datasets."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar

import pandas as pd
from pydantic import Field, PositiveFloat

from rolandic.common.errors import UserError, listing
from rolandic.common.settings import Settings, Text, Texts
from rolandic.common.text import same_name
from rolandic.common.user_code import Registry
from rolandic.data.recording import Recording
from rolandic.data.task import Task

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


class Source(Settings):
    """A dataset. Its fields are the `dataset.*` options."""

    simulated: ClassVar[bool] = False
    recordings_chosen_by: ClassVar[str] = "dataset.sessions or dataset.runs"

    source: str = Field(description="The reader; the preset sets it.")
    name: Text = Field(
        description="The `dataset` column of the results. Under `dataset=moabb` it names MOABB's "
        "class."
    )
    subjects: Texts | None = Field(
        default=None,
        description="The subjects to use, by their names or numbers in the dataset. Without it "
        "all are used, or for `physionet_mi` those on disk, if there are any.",
    )
    sessions: Texts | None = Field(
        default=None, description="The sessions to use; without it, all."
    )
    runs: Texts | None = Field(default=None, description="The runs to use; without it, all.")
    scale: PositiveFloat = Field(
        default=1.0, description="A factor on the signal, which mends wrongly declared units."
    )

    @abstractmethod
    def available_subjects(self) -> list[str]:
        """Every subject, in natural order."""

    @abstractmethod
    def recordings(self, subject: str, task: Task) -> Iterator[Recording]:
        """The chosen sessions and runs in the order of recording, read one at a time."""

    @abstractmethod
    def fingerprint(self, subject: str, task: Task) -> str:
        """A digest of the content behind `recordings`, found without reading the signals.

        The options are keyed apart from this, so a simulator returns just a version.
        """

    def participants(self) -> pd.DataFrame | None:
        """Facts about the subjects, with a text column `subject`, where the dataset has them."""
        return None

    def public_name(self) -> str | None:
        """What everybody calls a published dataset, whose subjects are the same people for all."""
        return None

    def chosen_subjects(self, task: Task | None = None) -> list[str]:
        return choose(self.subjects, self.available_subjects(), "subject", self.name)

    def content_options(self) -> dict[str, Any]:
        """The options that shape one subject's recordings. Adding a subject changes none."""
        ignored = {"subjects", "n_subjects", "root"}
        return {key: value for key, value in self.as_json().items() if key not in ignored}


def choose(
    wanted: Sequence[str] | None, present: Sequence[str], what: str, where: str
) -> list[str]:
    """The subjects, sessions or runs that the user asked for, in the dataset's order."""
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
    """The source that a dataset config describes."""
    kind: type[Source] = SOURCES.load(str(options.get("source")), Source)
    return kind.parse(options, "dataset")
