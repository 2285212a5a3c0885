"""The `trainer.*` options."""

from pydantic import PositiveInt

from rolandic.common.settings import Settings


class TrainerOptions(Settings):
    accelerator: str = "cpu"
    devices: int | list[int] | str = 1
    precision: str | int = "32-true"
    fast: bool = True  # false trains the plain twins
    max_epochs: PositiveInt | None = None  # caps each stage of every network
