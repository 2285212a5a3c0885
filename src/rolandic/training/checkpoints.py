"""Our record in a Lightning checkpoint, with which it opens as a model or resumes training.

Lightning trains one network at a time, and knows nothing about the recording or a front end. The
parts around the network are therefore collected as the fit descends from the whole model to the
network.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

from pydantic import ConfigDict, Field, JsonValue, ValidationError
from torch import Tensor, nn

from rolandic import __version__
from rolandic.common.arrays import Indices
from rolandic.common.errors import UserError, raise_unless_damage, require_known_format
from rolandic.common.settings import Settings
from rolandic.data.trials import Trials
from rolandic.models.decoder import Decoder, Split
from rolandic.training.progress import read_state

RECORD, FORMAT_VERSION = "rolandic", 1

_ANOTHER = "Use another checkpoint, or an intact copy."
_NO_RECORD = (
    "You can still use its tensors as a network's starting weights, with model.NAME.weights. If "
    "it comes from a DecoderModule, open it with `load_from_checkpoint`, and then save it as a "
    "model with rolandic.save."
)
_ONLY_A_PART = (
    "it contains only a part of its model, such as one member of an ensemble, one seed or a "
    "fold's pretraining.",
    "Use the model that `rolandic train` saves when it finishes, or run a benchmark with "
    "save_folds=true.",
)


class CheckpointRecord(Settings):
    """Our entry in a checkpoint, which holds only tensors and plain data."""

    model_config = ConfigDict(arbitrary_types_allowed=True)

    format_version: Literal[1] = 1
    # For opening it as a model.
    manifest: str | None = None
    why_no_model: tuple[str, str] = _ONLY_A_PART  # the cause and the remedy, without a manifest
    tensors: dict[str, Tensor] = Field(default_factory=dict)  # by their names in a saved model
    prefix: str = ""  # of the trained network's names among them
    history: dict[str, JsonValue] | None = None  # whom a DecoderModule has learned from
    # For resuming the last stage of `train`.
    options: dict[str, JsonValue] | None = None  # those that must stay as they are
    estimates: dict[str, str] = Field(default_factory=dict)  # by a digest of what they depend on
    chosen_on: tuple[str, ...] = ()  # as in the model's history
    place: str = ""  # which of the stage's networks this is
    recipe: dict[str, JsonValue] = Field(default_factory=dict)
    epochs: int = 0
    first_stage: Tensor | None = None  # the bytes of a checkpoint from just before that ended

    def with_weights(self, network: nn.Module) -> Self:
        weights = _prefixed(self.prefix, network.state_dict()) if self.manifest else {}
        return self.changed(tensors=self.tensors | weights)


def read_record(path: Path, content: bytes | None = None) -> CheckpointRecord:
    """Return our entry in a user's checkpoint, or in the `content` of one that lies within it."""
    if not path.is_file():
        kind = "is a folder" if path.is_dir() else "does not exist"
        raise UserError(
            f"the checkpoint {path} {kind}.",
            "Name a .ckpt file. callbacks=model_checkpoint writes them under `logs` in `out`.",
        )
    try:
        found = read_state(content or path.read_bytes()).get(RECORD)
    except Exception as error:  # damage surfaces as zip, pickle and runtime errors alike
        raise_unless_damage(error)
        raise UserError(
            f"{path} is damaged, is not a checkpoint, or contains objects that only running code "
            "from the file could restore.",
            _ANOTHER,
        ) from None
    if not isinstance(found, dict):
        raise UserError(
            f"{path} does not say which model it contains. It was written by another program, by "
            "an earlier rolandic, or by a callback with save_weights_only.",
            _NO_RECORD,
        )
    require_known_format(
        path, "checkpoint", found.get("format_version"), FORMAT_VERSION, __version__
    )
    try:
        return CheckpointRecord.model_validate(found)
    except ValidationError:
        raise UserError(f"{path} was edited after it was saved.", _ANOTHER) from None


class Surroundings(NamedTuple):
    """What a saved model holds around one decoder within it."""

    manifest: str
    names: frozenset[str]  # of all the model's tensors
    tensors: dict[str, Tensor]  # those outside that decoder
    prefix: str  # of those inside it

    def around(self, name: str, state: Mapping[str, Tensor]) -> Self:
        """Go one step in, to the attribute `name` of the decoder that has this state."""
        own = {key: value for key, value in state.items() if not key.startswith(f"{name}.")}
        tensors = self.tensors | _prefixed(self.prefix, own)
        return self._replace(tensors=tensors, prefix=f"{self.prefix}{name}.")

    def lack_only(self, network: nn.Module) -> bool:
        return {*self.tensors, *_prefixed(self.prefix, network.state_dict())} == self.names


# Describes the decoder as a saved model that has learned from these rows of the trials.
Describe = Callable[[Decoder, Trials, Indices], Surroundings]


@dataclass(frozen=True)
class CheckpointPlan:
    """What the Lightning checkpoints of some fits record, and which ones the fits resume from."""

    describe: Describe | None = None
    record: CheckpointRecord = field(default_factory=CheckpointRecord)  # what they all share
    resumed: Mapping[str, Path] = field(default_factory=dict)  # by their places
    parts: tuple[str, ...] = ()  # of the work, from the outside in
    # One for each split, worked out only if a callback writes checkpoints.
    surroundings: Callable[[], Sequence[Surroundings]] = tuple

    def of_fits(self, decoder: Decoder, trials: Trials, splits: Sequence[Split]) -> Self:
        """Return the plan for fitting a whole model on each split."""
        if (describe := self.describe) is None or not all(len(one.train) for one in splits):
            return self
        return replace(
            self, surroundings=lambda: [describe(decoder, trials, one.train) for one in splits]
        )

    def within(self, name: str, states: Callable[[], Sequence[Mapping[str, Tensor]]]) -> Self:
        """Return the plan for the attribute `name` of decoders that have these states."""

        def surroundings() -> list[Surroundings]:
            if not (outer := self.surroundings()) or len(outer) != len(inner := states()):
                return []
            return [one.around(name, state) for one, state in zip(outer, inner, strict=True)]

        return replace(self, surroundings=surroundings)

    def place(self, run: str) -> str:
        return "/".join([*self.parts, run])

    def records(self, networks: Mapping[str, nn.Module]) -> list[CheckpointRecord]:
        """Return the record of each network that is trained, given by the name of its run."""
        records = [self.record.changed(place=self.place(name)) for name in networks]
        try:
            found = self.surroundings()
        except UserError as error:  # a benchmark also takes models that cannot be saved
            return [one.changed(why_no_model=(error.cause, error.remedy)) for one in records]
        if len(found) != len(networks):
            return records
        return [
            record.changed(manifest=one.manifest, tensors=one.tensors, prefix=one.prefix)
            if one.lack_only(network)
            else record
            for record, one, network in zip(records, found, networks.values(), strict=True)
        ]


def _prefixed(prefix: str, state: Mapping[str, Any]) -> dict[str, Tensor]:
    return {
        prefix + name: value.cpu() for name, value in state.items() if isinstance(value, Tensor)
    }
