"""`init=BASE`, for `train` and `benchmark`: a saved model as the start of new fits."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from rolandic.common.errors import UserError, listing
from rolandic.common.settings import Layer
from rolandic.data.loader import TrialLoader
from rolandic.deploy.checkpoint_file import is_checkpoint
from rolandic.deploy.manifest import Manifest
from rolandic.deploy.model_folder import read_folder, read_weights
from rolandic.deploy.provenance import Start
from rolandic.models.config import ModelConfig
from rolandic.models.precedence import continued
from rolandic.models.stored_config import classes_named, stored_config
from rolandic.models.transfer.saved_base import SavedBase

_MAKE_A_BASE = (
    "Give the `out` folder of `rolandic train` with a network, or with model=ensemble or "
    "tangent_transfer on many subjects."
)


@dataclass(frozen=True)
class Init:
    manifest: Manifest
    base: SavedBase
    replaces: str | None  # the chosen model that stands for the base's, if one does

    @classmethod
    def read(cls, folder: Path, models: Mapping[str, ModelConfig], run: Layer) -> Self:
        """`models` are those that the user has chosen, and `run` holds the `recipe.*` options."""
        if (folder := folder.expanduser()).is_file() and not is_checkpoint(folder):
            raise UserError(f"init is {folder}, which is a file.", _MAKE_A_BASE)
        manifest, weights = read_weights(folder)
        if manifest.graph is None:
            read_folder(folder)  # rebuilds it as data alone, or refuses it
        name, config = _continued(manifest, models, run)
        labels = manifest.training.task.get("classes")
        base = SavedBase(
            config=config,
            layout=manifest.layout,
            weights=weights,
            digest=manifest.digest,
            labels=labels if isinstance(labels, dict) else {},  # type: ignore[arg-type]
            new_labels={},
            history=Start.of(config, manifest).history.as_json(),
        )
        if not base.restored().base_channels:
            raise UserError(
                f"init is {folder}, which holds no base: it is {manifest.model.name}, trained on "
                f"subject(s) {listing(manifest.training.subjects)}.",
                _MAKE_A_BASE,
            )
        return cls(manifest, base, name)

    @property
    def notes(self) -> list[str]:
        notes = []
        if self.manifest.training.simulated:
            notes.append("The base was trained on simulated data.")
        given = set(classes_named(self.base.config.as_dict(self.base.layout.goal)))
        if lost := [one for one in classes_named(self.manifest.model.config) if one not in given]:
            notes.append(
                f"The base was trained with {listing(lost)}, whose code no saved model holds. "
                "To go on with that, name it again in recipe.*."
            )
        return notes

    def suited(self, loader: TrialLoader) -> tuple[TrialLoader, SavedBase]:
        """Return the loader with the base's window unless it has one, and the base for its task."""
        task, layout = loader.task, self.base.layout
        if layout.goal == "classes" and getattr(task, "window", ()) is None:
            loader = replace(loader, task=task.changed(window=(layout.tmin, layout.tmax)))
        return loader, replace(self.base, new_labels=getattr(task, "classes", {}))


def _continued(
    manifest: Manifest, models: Mapping[str, ModelConfig], run: Layer
) -> tuple[str | None, ModelConfig]:
    """Return the chosen model that stands for the base's, and the config to go on with."""
    saved = stored_config(manifest.model.name, manifest.model.config)
    name = saved.name if saved.name in models else None
    if manifest.graph is None:
        return name, continued(saved, run, models.get(saved.name))
    # A saved model never names code, so the user's config takes the place of its own.
    name = name or next((key for key, one in models.items() if one.family == saved.family), None)
    if name is None or not models[name].names_files:
        raise UserError(
            f"the base is {saved.name}, a network of your own, whose code no saved model holds.",
            "Name it again as when it was trained, as in model=my_net.yaml, or with the options "
            "that named its blocks.",
        )
    return name, models[name].in_every_setting(
        lambda chosen: continued(saved.with_code_of(chosen), run, chosen)
    )
