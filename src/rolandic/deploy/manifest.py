"""The manifest: versioned JSON that describes each step from the amplifier to the prediction."""

import hashlib
import json
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, JsonValue, ValidationError, model_validator

from rolandic import __version__
from rolandic.common.arrays import Array
from rolandic.common.disclosure import with_short_paths, without_names, without_private_options
from rolandic.common.errors import UserError, listing, require_known_format
from rolandic.common.settings import Settings
from rolandic.common.shipped import SHIPPED, checkpoint_folder
from rolandic.data.layout import Goal, Layout
from rolandic.data.quality.likeness import TrainingSignal
from rolandic.evaluation.commands.detector import CommandRule
from rolandic.signal.adaptation import ReferenceStatistics

FORMAT, FORMAT_VERSION = "rolandic-model", 3
RESTORE_IT = "Use an intact copy, or make it again with `rolandic train` or `rolandic export`."
# The limits lie far beyond real use. They keep a small file from claiming much memory.
_MOST_VALUES_IN_A_WINDOW = 2**24
_LARGEST_COUNT = 10**6
_LONGEST_LIST = 4096
HIGHEST_RATE = 100_000


def _distinct(names: tuple[str, ...]) -> tuple[str, ...]:
    if len(set(names)) < len(names):
        raise ValueError("holds a name twice")
    return names


def _modest(options: Any) -> Any:
    if isinstance(options, dict | list):
        if len(options) > _LONGEST_LIST:
            raise ValueError("holds an implausibly long list")
        for option in options.values() if isinstance(options, dict) else options:
            _modest(option)
    elif isinstance(options, int) and abs(options) > _LARGEST_COUNT:
        raise ValueError(f"holds a count above {_LARGEST_COUNT}")
    return options


Names = Annotated[
    tuple[str, ...], Field(min_length=1, max_length=_LONGEST_LIST), AfterValidator(_distinct)
]
Options = Annotated[dict[str, JsonValue], AfterValidator(_modest)]
Seconds = Annotated[float, Field(ge=-3600, le=3600)]


class ContinuousFilter(Settings):
    """The filter that is applied to the continuous signal before windows are cut."""

    sections: tuple[tuple[float, float, float, float, float, float], ...] = Field(max_length=256)
    zero_phase: bool

    @model_validator(mode="after")
    def _stable(self) -> Self:
        if any(a0 != 1 or not abs(a1) - 1 < a2 < 1 for *_, a0, a1, a2 in self.sections):
            raise ValueError("is not a stable filter")
        return self

    @property
    def cascade(self) -> Array:
        """The second-order sections as an array (sections, 6), as SciPy takes them."""
        return np.array(self.sections, np.float64).reshape(-1, 6)

    @property
    def removes_offsets(self) -> bool:
        """Whether the filter includes a high-pass, and so has no gain at 0 Hz."""
        gains = self.cascade[:, :3].sum(axis=1) / self.cascade[:, 3:].sum(axis=1)
        return bool(abs(gains.prod()) < 1e-6)


class ModelSpec(Settings):
    """The name, config and channels from which the decoder is rebuilt."""

    name: str
    config: Options
    channels: Names  # after cleaning
    passband: tuple[float | None, float | None]
    architecture: str | None = None  # of a network from braindecode or from the user


class StoredGraph(Settings):
    """The ONNX graph that replaces a decoder which cannot be rebuilt from its config."""

    sha256: str = Field(pattern=r"^[0-9a-f]{64}$")
    difference: float = Field(ge=0)  # the largest difference from torch when it was saved


class Estimate(Settings):
    """The cross-validated scores of the model's recipe."""

    method: str
    test_trials: int
    scores: dict[str, float]


Marks = tuple[Annotated[str, Field(pattern=r"^[0-9a-f]{16}$")], ...]


class TrainingHistory(Settings):
    """The recordings and people that a model was trained on, including those of its base model."""

    marks: Marks = ()  # the fingerprints of the recordings
    people: tuple[str, ...] = ()  # as DATASET/SUBJECT, where the dataset is a public one
    digests: tuple[str, ...] = ()  # the `fingerprints` of a base model of format 2
    chosen_on: Marks = ()  # the recordings whose scores were used to choose its options
    complete: bool = True  # false where some of its weights are of unknown origin

    def joined(self, other: Self) -> Self:
        lists = {
            name: tuple(sorted({*getattr(self, name), *getattr(other, name)}))
            for name in ("marks", "people", "digests", "chosen_on")
        }
        return self.changed(**lists, complete=self.complete and other.complete)


class Training(Settings):
    """The data and options that the model was trained with."""

    dataset: str
    datasets: tuple[str, ...] = ()  # if several were combined; `subjects` are then KEY/SUBJECT
    simulated: bool  # at least in part
    subjects: tuple[str, ...]
    n_unnamed: int = Field(0, ge=0)  # subjects whose names were removed for sharing
    trials: int
    implanted: bool = False
    seed: int
    scale: float = Field(gt=0)  # dataset.scale
    task: Options
    preprocess: Options
    trainer: Options = Field(default_factory=dict)  # the trainer options that affect the weights
    selected: dict[str, str] = Field(default_factory=dict)
    base: str | None = None  # the digest of the model that this one was calibrated from
    credit: str = ""  # the source and licence of a pretrained checkpoint's public data
    history: TrainingHistory | None = None  # from format 3 on; an export has none
    fingerprints: tuple[str, ...] = ()  # what format 2 stored instead of `history`
    accepted: tuple[str, ...] = ()  # the risks that were knowingly taken
    notes: tuple[str, ...] = ()
    estimate: Estimate | None = None


class Pretrained(Settings):
    """Describes a pretrained checkpoint, which is meant for other people and other caps."""

    name: str
    summary: str
    shortest: float = Field(gt=0, le=3600)  # seconds in the shortest window that it reads
    window_is_chosen: bool = False  # true if the user chose it; it is then never shortened
    method: str = ""  # how the scores were measured
    scores: dict[str, dict[str, float]] = Field(default_factory=dict)  # by setting, then by cap
    limits: tuple[str, ...] = ()


class Manifest(Settings):
    """Describes a saved model: its input, filters and outputs, and how it was trained."""

    format: Literal["rolandic-model"] = "rolandic-model"
    format_version: Literal[1, 2, 3] = 3  # what a later version adds has a default
    rolandic_version: str = __version__
    channels: Names  # the rows of a window, as the amplifier names them
    unit: Literal["uV"] = "uV"
    sfreq: float = Field(ge=1, le=HIGHEST_RATE)
    filter: ContinuousFilter
    n_times: int = Field(ge=1, le=2**17)
    tmin: Seconds  # of a window's first sample, from the cue or the moment being decoded
    goal: Goal
    outputs: Names
    markers: dict[str, tuple[str, ...]]  # each class, and its labels in the training files
    cue_delay: Seconds  # from a marker to its cue
    step: float = Field(gt=0, le=3600)  # seconds between sliding windows
    model: ModelSpec
    training: Training
    commands: CommandRule | None = None  # of a self-paced model, whose first output is idle
    graph: StoredGraph | None = None
    adaptation: ReferenceStatistics | None = None
    signal: TrainingSignal | None = None  # from format 3 on
    pretrained: Pretrained | None = None
    digest: str = Field("0" * 64, pattern=r"^[0-9a-f]{64}$")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.n_times * max(len(self.channels), self.layout.n_chans) > _MOST_VALUES_IN_A_WINDOW:
            raise ValueError("the window is implausibly large")
        if not set(self.markers) <= set(self.outputs):
            raise ValueError("the markers name a class that the model lacks")
        if self.commands and (self.goal != "classes" or len(self.outputs) < 2):
            raise ValueError("commands need an idle state and a movement")
        idle = (self.commands.idle, self.commands.learned_idle) if self.commands else ()
        if any(one and len(one.level) != len(self.outputs) for one in idle):
            raise ValueError("its idle scores are for other classes")
        day, sizes = self.adaptation, (len(self.channels), len(self.outputs))
        if day and (day.n_inputs, len(day.logit_centre)) != sizes:
            raise ValueError("its adaptation is for other channels or classes")
        if self.signal and not self.signal.fits(len(self.channels), self.layout):
            raise ValueError("its record of the training signal is for another window")
        return self

    @property
    def layout(self) -> Layout:
        """The window as the decoder sees it, after cleaning."""
        shared = self.model_dump(include={"sfreq", "n_times", "outputs", "goal", "tmin"})
        return Layout(channels=self.model.channels, passband=self.model.passband, **shared)

    @property
    def takes_any_signal(self) -> bool:
        """Whether the user has accepted decisions on a signal that is unlike training's."""
        return "signal" in self.training.accepted

    @property
    def checked_signal(self) -> TrainingSignal | None:
        """The statistics that each window is checked against, or None if there is no check."""
        return None if self.takes_any_signal else self.signal

    @property
    def answer_name(self) -> str:
        """The name of an exported graph's output."""
        return "probabilities" if self.goal == "classes" else "coordinates"

    @property
    def first_sample(self) -> int:
        """The index of a window's first sample, counted from its cue."""
        return round(self.tmin * self.sfreq)

    @property
    def columns(self) -> list[str]:
        """The outputs' names in tables and streams."""
        return [f"p_{name}" if self.goal == "classes" else name for name in self.outputs]

    def sliding_starts(self, first: int, stop: int, step: float) -> range:
        """Return the starts of the sliding windows between two samples.

        The starts lie on one grid for the whole recording, wherever `first` is.
        """
        stride, origin = max(1, round(step * self.sfreq)), max(0, self.first_sample)
        earliest = max(first, origin)
        return range(earliest + (origin - earliest) % stride, stop - self.n_times + 1, stride)

    def accepting(self, risks: tuple[str, ...]) -> Self:
        """Return a copy that also lists these risks as accepted by the user."""
        accepted = tuple(dict.fromkeys((*self.training.accepted, *risks)))
        return self.changed(training=self.training.changed(accepted=accepted))

    def anonymous(self) -> Self:
        """Return a copy without details of the training subjects or of their files."""
        training = self.training
        shared = training.changed(
            dataset=without_names(training.dataset, training.subjects),
            datasets=tuple(without_names(training.datasets, training.subjects)),
            subjects=(),
            n_unnamed=training.n_unnamed + len(training.subjects),
            preprocess=without_private_options(training.preprocess, "preprocess."),
            history=None,
            fingerprints=(),
            notes=(),
        )
        config = with_short_paths(without_private_options(self.model.config, "model."))
        return self.changed(training=shared, model=self.model.changed(config=config))

    def sealed(self, payload: bytes) -> Self:
        """Return a copy with a checksum of the manifest and of its weights or graph."""
        current = self.changed(format_version=FORMAT_VERSION)
        return current.changed(digest=_digest(current.as_json(), payload))

    def text(self) -> str:
        return json.dumps(self.as_json(), indent=1) + "\n"


class StreamingManifest(Manifest):
    """The manifest of a graph that takes raw samples. Its `step` is the length of a chunk."""

    amplifier_sfreq: float = Field(ge=1, le=HIGHEST_RATE)
    chunk: int = Field(ge=1)  # samples at that rate
    delay: float = Field(ge=0)  # seconds from the end of the decided window to that of the chunk
    state_size: int = Field(ge=0)

    @property
    def stride(self) -> int:
        """Return the length of a chunk in samples at the model's rate."""
        return round(self.step * self.sfreq)

    @property
    def lag(self) -> int:
        """Return the delay in samples at the model's rate."""
        return round(self.delay * self.sfreq)


def _digest(fields: dict[str, Any], payload: bytes) -> str:
    described = json.dumps({**fields, "digest": ""}, sort_keys=True)
    return hashlib.sha256(described.encode() + payload).hexdigest()


def first_problem(error: ValidationError) -> str:
    problem = error.errors()[0]
    reason = problem["msg"].removeprefix("Value error, ")
    return f"{'.'.join(map(str, problem['loc']))}: {reason}".removeprefix(": ")


def new_manifest(fields: dict[str, Any]) -> Manifest:
    """Build a manifest with the checks of loading, so that every saved model opens again."""
    try:
        # A file name that is not valid Unicode may have found its way into a note.
        text = json.dumps(fields, ensure_ascii=False).encode(errors="replace")
        return Manifest.model_validate_json(text)
    except ValidationError as error:
        raise UserError(
            f"these options cannot be stored in a saved model ({first_problem(error)}).",
            "Choose more usual values; `--cfg job` prints the current ones.",
        ) from None


def parse_manifest(text: str | bytes, where: Path) -> Manifest:
    try:
        fields = json.loads(text)
    except (ValueError, RecursionError):
        raise UserError(
            f"{where} is damaged: its manifest is not valid JSON.", RESTORE_IT
        ) from None
    if not isinstance(fields, dict) or fields.get("format") != FORMAT:
        raise not_a_model(where, "another program wrote its manifest")
    require_known_format(where, "model", fields.get("format_version"), FORMAT_VERSION, __version__)
    kind = StreamingManifest if "chunk" in fields else Manifest
    try:
        return kind.model_validate_json(text, strict=True)
    except ValidationError as error:
        raise UserError(
            f"{where} has an edited or damaged manifest ({first_problem(error)}).", RESTORE_IT
        ) from None


def verify(text: str | bytes, payload: bytes, where: Path) -> None:
    """Refuse a parsed manifest's `text`, or its payload, if either has changed since `sealed`."""
    fields = json.loads(text)
    if fields.get("digest") != _digest(fields, payload):
        raise UserError(
            f"{where} was edited, truncated or damaged after it was saved: its checksum differs.",
            RESTORE_IT,
        )


def not_a_model(where: Path, reason: str) -> UserError:
    remedy = (
        "Give the `out` folder of `rolandic train`, a file from `rolandic export`, or a "
        f"checkpoint's name ({listing(SHIPPED)})."
    )
    if str(where) in SHIPPED:
        remedy = (
            "This path has the same name as a pretrained checkpoint, and takes precedence. To use "
            f"the checkpoint, give its folder: {checkpoint_folder(str(where))}."
        )
    return UserError(f"{where} is not a rolandic model: {reason}.", remedy)
