"""Read a run's options and code for `--from RUN`, and report what has changed since."""

import logging
import platform
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from rolandic import __version__
from rolandic.common.code_digest import FITS, library_version, our_files
from rolandic.common.errors import UserError, listing
from rolandic.common.text import shared_key
from rolandic.common.user_code import names_a_file, place_of
from rolandic.config.composer import Composer, Config
from rolandic.config.earlier_runs import points_of_release
from rolandic.config.options import Benchmark
from rolandic.config.presets import is_config_file
from rolandic.config.sweep import FormerPoint
from rolandic.models.own_config import name_of
from rolandic.results.entries import processor
from rolandic.results.held_source import HeldSource
from rolandic.results.run_folder import Run
from rolandic.results.unfinished import open_latest
from rolandic.workflows.keeping import (
    NOT_REPEATED,
    Invocation,
    describe_data,
    factories_in,
    names_code,
    names_data,
    origins_in,
    whole_config,
)
from rolandic.workflows.participants import KeptParticipants

log = logging.getLogger(__name__)

# Lightning writes where these say. Without them, it writes into the new run's folder.
_WHERE_LIGHTNING_WRITES = ("default_root_dir", "dirpath", "filename")
_MOST_FILES = 1000


@dataclass(frozen=True)
class FirstRun:
    """A run that is repeated, or whose winner is trained."""

    folder: Path
    run: Run
    # the name of each source file that it keeps
    source: Mapping[Path, str] = field(default_factory=dict)
    moved: Mapping[str, Path] | None = None  # the stored copy of each file that its options name

    @classmethod
    def open(cls, folder: Path) -> Self:
        """Open the run and check its source files. The running command then imports those files."""
        run = open_latest(folder)
        if unfinished := run.environment.get("unfinished"):
            log.info("note: %s is unfinished: %s", folder, unfinished)
        if run.lacks:
            return cls(folder, run)
        with _whole(folder):
            held = HeldSource.read(folder, run.environment["repeat"]["source"])
            moved, names = held.put_in_use(folder, _starting_places(folder, run))
        if files := [name for name in held.files if name.lower().endswith(".py")]:
            place = folder / held.folder
            log.info("Running the code in %s: %s.", place, listing(sorted(files), _MOST_FILES))
        return cls(folder, run, names, moved)

    @property
    def record(self) -> Mapping[str, Any]:
        return {} if self.run.lacks else self.run.environment["repeat"]

    def config(self, first: Mapping[str, Any], stored: Mapping[str, Any]) -> Config:
        """Return one of the run's stored configs, with its paths as they are seen from here."""
        with _whole(self.folder):
            values = {k: v for k, v in whole_config(first, stored).items() if k not in NOT_REPEATED}
            return Config(self.located(values), origins_in(stored))

    def points(self, composer: Composer) -> list[FormerPoint]:
        """Return the points of its sweep. A search has one, from which its trials start."""
        if self.run.lacks:
            return self._points_of_release(composer)
        with _whole(self.folder):
            stored = self.record["points"]
            return [
                FormerPoint(
                    self.config(stored[0], one),
                    one["swept"],
                    frozenset(one["unnamed"]),
                    one["model_names"],
                    tuple(one["scored"]),
                )
                for one in stored
            ]

    def located(self, value: Any, key: str = "") -> Any:
        """Return the options with their paths pointing to the stored code and the present data."""
        if isinstance(value, Mapping):
            elsewhere = (
                _WHERE_LIGHTNING_WRITES if key.startswith((".trainer", ".callbacks")) else ()
            )
            own = {name: one for name, one in value.items() if name not in elsewhere}
            return {name: self.located(one, f"{key}.{name}") for name, one in own.items()}
        if isinstance(value, list):
            return [self.located(item, key) for item in value]
        if not isinstance(value, str):
            return value
        if names_code(key) and names_a_file(value):
            return f"{self._file(place_of(value))}:{name_of(value)}"
        if key.endswith(".members") and is_config_file(value):
            return str(self._file(value))
        return str(self._found(value) or value) if names_data(key) else value

    def invocation(self, words: Sequence[str], *, same_participants: bool) -> Invocation:
        """Return the command that repeats the run, with what it inherits."""
        return Invocation(
            words,
            earlier_commands=self.record.get("commands", ()),
            source=self.source,
            participants=KeptParticipants.of(self.run) if same_participants else None,
        )

    def require_data(self, benchmarks: Sequence[Benchmark]) -> None:
        """Refuse to run if the data's folder is gone, so that no download recreates it."""
        for key, source in (pair for one in benchmarks for pair in one.source.datasets.items()):
            if (root := getattr(source, "root", None)) and not Path(root).expanduser().exists():
                option = f"dataset.{key}.root" if key else "dataset.root"
                raise UserError(
                    f"the data of {self.folder} was in {root}, which does not exist here.",
                    f"Say where it is now, with {option}=FOLDER.",
                )

    def report_differences(self, benchmarks: Sequence[Benchmark], typed: Collection[str]) -> None:
        """Say where the data, the libraries or this machine differ from the first run's.

        Subjects whom the `typed` options add or leave out are no difference in the data.
        """
        with _whole(self.folder):
            changes = [*self._other_data(benchmarks, typed), *self._other_libraries()]
            machine = list(self._other_machine())
        for change in changes:
            log.warning("%s", change)
        if changes:
            log.warning("units that depend on a difference from %s are computed anew.", self.folder)
        if machine:
            log.info(
                "note: the first run had %s. Its units are reused; add --anew to compute all of "
                "them here.",
                " and ".join(machine),
            )

    def _file(self, where: str) -> Path:
        if self.moved is None:
            return self._found(where) or Path(where)
        if where not in self.moved:
            raise UserError(
                f"the options in {self.folder} name {where}, which is not among its source files.",
                "Run its benchmark again with that file in place, or without the option.",
            )
        return self.moved[where]

    def _found(self, path: str) -> Path | None:
        """Look for a path where the run was started, which may have moved together with it."""
        places = _starting_places(self.folder, self.run)
        paths = (place / Path(path).expanduser() for place in places)
        return next((one for one in paths if one.exists()), None)

    def _points_of_release(self, composer: Composer) -> list[FormerPoint]:
        log.warning(
            "%s %s It is repeated from its config.yaml, and every unit is computed anew.",
            self.folder,
            self.run.lacks,
        )
        with _whole(self.folder):
            points = points_of_release(self.run, self.located(dict(self.run.config)), composer)
        named = factories_in([one.config for one in points])
        if files := sorted({place_of(factory) for factory in named if names_a_file(factory)}):
            log.warning(
                "running %s, which may have changed since. To name a file that has moved, add "
                "model.NAME.factory=FILE.py:NAME, or leave its model out with '~model.NAME'.",
                listing(files, _MOST_FILES),
            )
        return points

    def _other_data(self, benchmarks: Sequence[Benchmark], typed: Collection[str]) -> Iterator[str]:
        if self.run.lacks:
            return
        now = describe_data(benchmarks)
        chosen_anew = {
            name
            for one in benchmarks
            for dataset, name in one.dataset_names.items()
            if any(_chooses_subjects(key.lstrip("~"), dataset) for key in typed)
        }
        for dataset in dict.fromkeys([*self.record["data"], *now["data"]]):
            then, found = self.record["data"].get(dataset, {}), now["data"].get(dataset, {})
            kinds = {
                "other recordings for": [
                    name for name in found if name in then and set(found[name]) - set(then[name])
                ]
            }
            if dataset not in chosen_anew:
                kinds["no"] = [name for name in then if name not in found]
                kinds["new"] = [name for name in found if name not in then]
            if parts := [f"{kind} subject(s) {listing(own)}" for kind, own in kinds.items() if own]:
                yield f"the data differs from the first run's: {dataset} has {'; '.join(parts)}."
        then = self.record["weights"]
        for model in {m for key, m in now["weights"].items() if key not in then} & {*then.values()}:
            yield f"the weights from which {model} starts differ from the first run's."

    def _other_libraries(self) -> Iterator[str]:
        versions = dict(self.run.environment.get("versions", {}))
        release = versions.pop("rolandic", __version__)
        if release != __version__:
            yield f"rolandic differs from the first run's: it was {release}, and is {__version__}."
        elif self.record.get("our_code") != our_files(*FITS):
            yield f"rolandic's code differs from the first run's, though both are {release}."
        versions.pop("python", None)
        for library, then in {**self.record.get("libraries", {}), **versions}.items():
            if (now := library_version(library) or "not installed") != then:
                yield f"{library} differs from the first run's: it was {then}, and is {now}."

    def _other_machine(self) -> Iterator[str]:
        """Yield what is in no unit's key, but may change a score's last digits."""
        if self.run.lacks:
            return
        if (then := self.run.environment["versions"]["python"]) != platform.python_version():
            yield f"Python {then}"
        if (then := self.run.environment["hardware"]["processor"]) != processor():
            yield f"another processor ({then})"


def compared_scores(first: Run, again: Run) -> str:
    """Say whether the rows that two runs share have equal scores."""
    row = ["dataset", "task", "subject", "session", "pipeline", "protocol", "seed"]
    tables = (run.results.reindex(columns=[*row, "score"]) for run in (first, again))
    then, now = (one.astype(dict.fromkeys(row, str)).astype({"score": float}) for one in tables)
    shared = then.merge(now, on=row)
    if shared.empty:
        return f"No score can be compared with those of {first.name}."
    gaps = (shared["score_x"] - shared["score_y"]).abs()
    differs = (gaps > 1e-9) | (shared["score_x"].isna() != shared["score_y"].isna())
    if not differs.any():
        return f"All {len(shared)} scores that {first.name} also has are equal in both runs."
    return (
        f"{differs.sum()} of {len(shared)} scores differ from those of {first.name}, by up to "
        f"{gaps.max():.3g}, for {listing(shared.loc[differs, 'pipeline'].unique())}."
    )


def _chooses_subjects(key: str, dataset: str) -> bool:
    """Return whether an option selects subjects, in the dataset that has this key."""
    is_own = key.count(".") < 2 or dataset in ("", key.split(".")[1])
    return is_own and shared_key(key) in ("dataset.subjects", "dataset.n_subjects")


def _starting_places(folder: Path, run: Run) -> list[Path]:
    return [(folder.resolve() / one).resolve() for one in run.environment.get("started_in", ())]


@contextmanager
def _whole(folder: Path) -> Iterator[None]:
    try:
        yield
    except (KeyError, IndexError, TypeError, AttributeError, ValueError) as error:
        raise UserError(
            f"{folder} cannot be repeated, since its record is damaged: {error!r}.",
            "Restore its environment.json and config.yaml, or run its benchmark again.",
        ) from None
