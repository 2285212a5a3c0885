"""The `trainer.*` options, and the run's callbacks."""

import os
from typing import Any, Literal

from pydantic import ConfigDict, Field, NonNegativeFloat, PositiveInt

from rolandic.common.errors import UserError
from rolandic.common.settings import Settings
from rolandic.common.storage import digest
from rolandic.models.own_config import by_content

_FLOAT32 = (32, "32-true")
# Keywords that change nothing in what the compiled loop computes.
_HARMLESS = (
    *("benchmark", "default_root_dir", "deterministic", "enable_model_summary"),
    *("enable_progress_bar", "inference_mode", "log_every_n_steps", "num_sanity_val_steps"),
)
_SHAREABLE = ("cpu", "gpu", "cuda", "mps", "auto")  # by several processes
# In Slurm jobs of these names, Lightning starts a training's processes itself.
_INTERACTIVE_JOBS = ("bash", "interactive")


def _rank(size: str, rank: str) -> int | None:
    """Return the rank that these environment variables give, if it is one of several."""
    several = int(os.environ.get(size, "1")) > 1 and rank in os.environ
    return int(os.environ[rank]) if several else None


class TrainerOptions(Settings):
    """The `trainer.*` options. Any other keyword is passed to Lightning's `Trainer` unchanged."""

    model_config = ConfigDict(extra="allow")

    accelerator: str = Field(
        default="cpu",
        description="Where networks are trained and evaluated, such as `cpu` or `gpu`.",
    )
    devices: int | list[int] | str = Field(
        default=1,
        description="The number of devices that train one network together, or a list of device "
        "numbers. With 1, separate fits are spread over all GPUs.",
    )
    precision: str | int = Field(
        default="32-true",
        description="The numerical precision, by Lightning's name for it, such as `bf16-mixed`.",
    )
    fast: bool = Field(
        default=True,
        description="Whether to use the fast paths on a CPU. FBCNet and EEGNet then train on "
        "compiled kernels, and other networks use faster implementations of some layers, which "
        "compute the same function.",
    )
    max_epochs: PositiveInt | None = Field(
        default=None,
        description="A limit on the epochs of each training stage of every network, whatever its "
        "recipe says. It is also the length of training for your own LightningModule, if its "
        "recipe gives none.",
    )
    gradient_clip_val: NonNegativeFloat | None = Field(
        default=None,
        description="The value at which gradients are clipped. By default they are not clipped.",
    )
    gradient_clip_algorithm: Literal["norm", "value"] | None = Field(
        default=None, description="Whether clipping limits the gradient's `norm` or each `value`."
    )
    callbacks: tuple[dict[str, Any], ...] = Field(
        default=(),
        description="Lightning callbacks, each as a `_target_` config. The config group "
        "`callbacks` fills this in.",
    )

    @property
    def more_keywords(self) -> dict[str, Any]:
        return dict(self.model_extra or {})

    @property
    def key(self) -> str:
        """A digest of the options and the callbacks' code. Only the number of devices matters."""
        count = {"devices": len(self.devices)} if isinstance(self.devices, list) else {}
        return digest(by_content(self.as_json() | count))

    @property
    def asks_for_one_device(self) -> bool:
        if isinstance(self.devices, list):
            return len(self.devices) == 1
        return self.devices in (1, "1") or (self.accelerator, self.devices) == ("cpu", "auto")

    @property
    def allows_workers(self) -> bool:
        """Whether fits may run in parallel worker processes, which no callback can observe."""
        is_plain = not self.callbacks and all(key in _HARMLESS for key in self.more_keywords)
        return is_plain and self.accelerator in _SHAREABLE and self.asks_for_one_device

    @property
    def is_float32_on_cpu(self) -> bool:
        return self.accelerator == "cpu" and self.precision in _FLOAT32

    @property
    def launched_rank(self) -> int | None:
        """This process's rank, where srun or torchrun has started several to train one network."""
        if not str(self.more_keywords.get("strategy")).startswith("ddp"):
            return None
        if (rank := _rank("WORLD_SIZE", "RANK")) is not None:
            return rank
        rank, job = _rank("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"), os.environ.get("SLURM_JOB_NAME")
        if job not in _INTERACTIVE_JOBS:
            return rank
        if rank:
            raise UserError(
                f"srun started several tasks, but Lightning ignores Slurm in a job named {job}.",
                "Give srun another name, as in --job-name=train, or start a single task.",
            )
        return None

    def why_lightning(self) -> str | None:
        """Return why these options need Lightning's loop, or None if they do not."""
        if self.callbacks:
            return "it has callbacks"
        usual = {"accelerator": ("cpu",), "devices": (1, "1", "auto"), "precision": _FLOAT32}
        unusual = [key for key, values in usual.items() if getattr(self, key) not in values]
        unusual += [key for key in self.more_keywords if key not in _HARMLESS]
        return f"trainer.{unusual[0]} is set" if unusual else None
