"""What `rolandic inspect` finds out, and the benchmark command that follows from it."""

from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

from rolandic.common.errors import UserError, listing, override
from rolandic.data.checks import mending_factor
from rolandic.data.class_task import ClassTask, likely_classes
from rolandic.data.conform import scaled
from rolandic.data.formats.bids_sidecars import bids_root
from rolandic.data.formats.naming import Entry
from rolandic.data.formats.open_recording import Reading, read_file
from rolandic.data.formats.options import ReadOptions
from rolandic.data.formats.suffixes import FOLDER_FORMATS, suffix_of
from rolandic.data.quality import Quality, assess
from rolandic.data.recording import BRAIN_KINDS, Recording
from rolandic.data.sources.bids import Bids
from rolandic.data.sources.files import Files

_USUAL_FOLDS, _FEWEST_TRIALS = 5, 4


@dataclass(frozen=True)
class Inspection:
    reading: Reading
    quality: Quality
    entries: list[Entry]  # a folder's recordings, of which the first was read
    lacks: list[str]  # what stands between the recording and a benchmark
    command: str


def inspect_path(path: Path, options: ReadOptions) -> Inspection:
    source, entries = "files", []
    if path.is_dir() and suffix_of(path) not in FOLDER_FORMATS:
        source = "bids" if (path / "dataset_description.json").exists() else "files"
        entries = (Bids if source == "bids" else Files)(
            source=source, name=source, root=str(path)
        ).entries
    file = entries[0].path if entries else path
    reading = read_file(file, options)
    reading = reading._replace(recording=scaled(reading.recording, options.scale))
    quality = assess(reading.recording)
    if quality.is_implausible:
        options = options.changed(scale=options.scale * mending_factor(quality.amplitude))
    settings = options.model_dump(exclude_defaults=True)
    task, lacks = _task_options(reading.recording, may_have_targets=bids_root(file) is not None)
    words = [
        f"rolandic benchmark dataset={source}",
        override("dataset.root", str(path)),
        *(override(f"dataset.{name}", value) for name, value in settings.items()),
        *task,
        *["preprocess.bad_channels=drop"] * bool(quality.unusable),
        *[f"preprocess.mains={hertz}" for hertz in quality.mains][:1],
    ]
    return Inspection(reading, quality, entries, lacks, " ".join(words))


def _task_options(recording: Recording, *, may_have_targets: bool) -> tuple[list[str], list[str]]:
    """The options that choose a task and a model, and what the recording lacks for them."""
    lacks = [] if recording.channels_of(*BRAIN_KINDS) else ["It has no EEG or ECoG channel."]
    counts = Counter(event.label for event in recording.events)
    targets = recording.channels_of("misc")
    if len(counts) < 2 and targets and (may_have_targets or recording.channels_of("ecog")):
        return [
            "task=trajectory",
            override("task.targets", targets),
            "model=pls protocol=blocked_kfold",
        ], lacks
    if len(counts) < 2:
        lacks.append(
            f"It has {'only one kind of event' if counts else 'no events'}. Put a table with the "
            "columns onset (in seconds) and label beside it, as NAME_events.csv, and name two or "
            "more of its labels in task.classes."
        )
        return [override("task.classes", ["left", "right"]), "model=csp_lda"], lacks
    classes = likely_classes(counts)
    words = [override("task.classes", classes), "model=csp_lda"]
    fewest = _fewest_trials(recording, classes)
    if fewest < _FEWEST_TRIALS:
        lacks.append(
            f"The rarest of {listing(classes)} has {fewest} whole trial(s), too few to score. "
            "Point dataset.root at a folder with more runs, or shorten task.window."
        )
    elif fewest < _USUAL_FOLDS:
        words.append(f"protocol.n_folds={fewest}")
    return words, lacks


def _fewest_trials(recording: Recording, classes: list[str]) -> int:
    task = ClassTask.parse({"name": "suggested", "classes": classes}, "task")
    # Without its channels, whose NaN the command deals with, only the ends and breaks count.
    try:
        cuts = task.cut([replace(recording, signal=recording.signal[:0])])
    except UserError:
        return 0
    return min(Counter(cuts.targets.tolist()).values())
