"""What `wandb sync` would upload, read from the transaction logs of offline runs."""

import json
import struct
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

_FILE_HEADER, _BLOCK, _CHUNK_HEADER = 7, 32768, 7
_WHOLE, _LAST = 1, 4


def records(file):
    """Yield the records of a log, which has LevelDB's format. wandb has no reader in Python."""
    from wandb.proto.wandb_internal_pb2 import Record

    content, at, record = file.read_bytes(), _FILE_HEADER, b""
    while at + _CHUNK_HEADER <= len(content):
        if (left := _BLOCK - at % _BLOCK) < _CHUNK_HEADER:
            at += left
            continue
        _, length, kind = struct.unpack_from("<IHB", content, at)
        at += _CHUNK_HEADER + length
        record += content[at - length : at]
        if kind in (_WHOLE, _LAST) and at <= len(content):
            yield Record.FromString(record)
            record = b""


@dataclass
class Uploaded:
    """One offline folder. `summary` leaves out wandb's own keys, which start with `_`."""

    folder: Path
    run: object = None  # wandb's record of its id, name, project, group and tags
    config: dict = field(default_factory=dict)
    summary: dict = field(default_factory=dict)
    history: list = field(default_factory=list)
    axes: dict = field(default_factory=dict)
    artifacts: dict = field(default_factory=dict)  # the files of each
    exit_code: int | None = None

    def series(self, key, axis="epoch"):
        return [(row[axis], row[key]) for row in self.history if key in row]

    def keys(self, start):
        return sorted({key for row in self.history for key in row if key.startswith(start)})

    @property
    def table(self):
        content = json.loads(next(self.folder.glob("files/media/table/*.json")).read_text())
        return pd.DataFrame(content["data"], columns=content["columns"])


def uploaded_runs(root):
    """Return the offline runs under this folder, oldest first."""
    runs = map(_read, Path(root).rglob("offline-run-*/*.wandb"))
    return sorted(runs, key=lambda one: one.run.start_time.ToNanoseconds())


def by_name(root):
    runs = uploaded_runs(root)
    named = {one.run.display_name: one for one in runs}
    assert len(named) == len(runs), "a run stands twice"
    return named


def _values(items):
    values = {item.key or item.nested_key[0]: json.loads(item.value_json) for item in items}
    return {key: value for key, value in values.items() if not key.startswith("_")}


def _read(file):
    found = Uploaded(file.parent)
    for record in records(file):
        match record.WhichOneof("record_type"):
            case "run":
                found.run = record.run
                found.config |= _values(record.run.config.update)
            case "config":
                found.config |= _values(record.config.update)
            case "summary":
                found.summary |= _values(record.summary.update)
            case "history":
                found.history.append(_values(record.history.item))
            case "metric":
                metric = record.metric
                found.axes[metric.name or metric.glob_name] = metric.step_metric
            case "artifact" if record.artifact.type == "model":
                files = record.artifact.manifest.contents
                found.artifacts[record.artifact.name] = sorted(one.path for one in files)
            case "exit":
                found.exit_code = record.exit.exit_code
    return found
