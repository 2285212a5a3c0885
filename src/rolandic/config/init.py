"""Read `init=BASE`, the saved model from which the fits of `train` or `benchmark` start."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from rolandic.common.errors import UserError, listing
from rolandic.common.settings import Layer
from rolandic.config.datasets import synonyms_of
from rolandic.data.loader import TrialLoader
from rolandic.deploy.checkpoint_file import is_checkpoint
from rolandic.deploy.manifest import Manifest
from rolandic.deploy.model_folder import read_folder, read_weights
from rolandic.deploy.pretrained import require_window
from rolandic.deploy.provenance import Start
from rolandic.models.config import ModelConfig
from rolandic.models.precedence import continued
from rolandic.models.stored_config import classes_named, stored_config
from rolandic.models.transfer.recalibration import Experience
from rolandic.models.transfer.saved_base import SavedBase


@dataclass(frozen=True)
class Init:
    """The saved model that `init` names, ready to be carried over to new data."""

    manifest: Manifest
    base: SavedBase
    replaces: str | None  # the chosen model that the base model replaces, if any

    @classmethod
    def read(cls, folder: Path, models: Mapping[str, ModelConfig], run: Layer) -> Self:
        """Read the base model.

        `models` are the user's choices, and `run` has the `recipe.*` keys.
        """
        if (folder := folder.expanduser()).is_file() and not is_checkpoint(folder):
            raise UserError(
                f"init is {folder}, which is a file.", "Give the `out` folder of `rolandic train`."
            )
        manifest, weights = read_weights(folder)
        if manifest.graph is None:
            read_folder(folder)  # rebuilds it as data alone, or refuses it
        name, config, as_saved = _continued(manifest, models, run)
        training, labels = manifest.training, manifest.training.task.get("classes")
        base = SavedBase(
            config=config,
            layout=manifest.layout,
            weights=weights,
            digest=manifest.digest,
            labels=labels if isinstance(labels, dict) else {},  # type: ignore[arg-type]
            new_labels={},
            history=Start.of(config, manifest).history.as_json(),
            credit=training.credit,
            as_saved=as_saved,
            experience=_experience(manifest),
        )
        base.restored()  # refuses code that its weights do not fit
        return cls(manifest, base, name)

    @property
    def notes(self) -> list[str]:
        notes = []
        if self.manifest.training.simulated:
            notes.append("The base model was trained on simulated data.")
        given = set(classes_named(self.base.config.as_dict(self.base.layout.goal)))
        if lost := [one for one in classes_named(self.manifest.model.config) if one not in given]:
            notes.append(
                f"The base model was trained with {listing(lost)}, but a saved model contains no "
                "code. To keep using that, name it again in recipe.*."
            )
        return notes

    def suited(self, loader: TrialLoader) -> tuple[TrialLoader, SavedBase]:
        """Return the loader with the base's window unless it has one, and the base for its task."""
        task, layout = loader.task, self.base.layout
        if self.manifest.commands and not hasattr(task, "commands"):
            raise UserError(
                "the saved model is self-paced. Training it on cued trials would remove its idle "
                "state and its threshold.",
                "Add protocol=self_paced.",
            )
        window, about = getattr(task, "window", ()), self.manifest.pretrained
        if about and window:
            require_window(self.manifest, window)
        if layout.goal == "classes" and window is None and not self._reads_other_trials(loader):
            loader = replace(loader, task=task.changed(window=(layout.tmin, layout.tmax)))
        classes = getattr(task, "classes", {})
        labels = {name: (*own, *synonyms_of(name)) for name, own in classes.items()}
        experience = replace(self.base.experience, of_another=self._is_of_another(loader))
        return loader, replace(self.base, new_labels=labels, experience=experience)

    def _is_of_another(self, loader: TrialLoader) -> bool:
        """Return whether the saved model's one subject is known to be none of the chosen ones.

        A person's own files may have a new name each day, so another name counts only in a public
        dataset, or in one that has the saved model's subject too.
        """
        source, own = loader.source, set(self.manifest.training.subjects)
        if len(own) != 1 or own & set(source.chosen_subjects(loader.task)):
            return False
        return bool(source.public_name()) or own <= set(source.available_subjects())

    def _reads_other_trials(self, loader: TrialLoader) -> bool:
        """Return whether a checkpoint is used on another dataset, whose trials may be shorter."""
        history = self.manifest.training.history
        if not (self.manifest.pretrained and history):
            return False
        datasets = {person.rpartition("/")[0] for person in history.people}
        return loader.source.public_name() not in datasets


def _experience(manifest: Manifest) -> Experience:
    training, day = manifest.training, manifest.adaptation
    if day and not (day.class_shares or manifest.commands):
        # Format 2 kept no shares. Cued classes are usually even, which a few new trials seldom are.
        day = day.changed(class_shares=(1 / len(manifest.outputs),) * len(manifest.outputs))
    return Experience(training.trials, len(training.subjects) or training.n_unnamed or 1, day)


def _continued(
    manifest: Manifest, models: Mapping[str, ModelConfig], run: Layer
) -> tuple[str | None, ModelConfig, ModelConfig]:
    """Return the chosen model that the base replaces, the config to train, and the saved config."""
    whole = stored_config(manifest.model.name, manifest.model.config)
    saved = replace(whole, earlier=())
    name = saved.name if saved.name in models else None
    if manifest.graph is None:
        return name, continued(saved, run, models.get(saved.name)), _as_saved(whole)
    # A saved model never names code, so the user's config takes the place of its own.
    name = name or next((key for key, one in models.items() if one.family == saved.family), None)
    if name is None or not models[name].names_files:
        raise UserError(
            f"the base model is {saved.name}, a network of your own, and a saved model contains no "
            "code.",
            "Name it again as when it was trained, as in model=my_net.yaml, or with the options "
            "that named its blocks.",
        )
    config = models[name].in_every_setting(
        lambda chosen: continued(saved.with_code_of(chosen), run, chosen)
    )
    return name, config, _as_saved(whole, models[name])


def _as_saved(config: ModelConfig, code: ModelConfig | None = None) -> ModelConfig:
    """Return the config that rebuilds a saved model, with the user's `code` where it needs any."""
    earlier = tuple((layout, _as_saved(one, code)) for layout, one in config.earlier)
    own = continued(config.with_code_of(code) if code else config, {}, None)
    return replace(own, earlier=earlier)
