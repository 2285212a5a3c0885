"""A user's own torch module, trained like our networks."""

from typing import Any, ClassVar

from pydantic import NonNegativeInt, PositiveFloat, PositiveInt

from rolandic.common.user_code import load_factory
from rolandic.data.layout import Layout
from rolandic.models.foreign_network import ForeignNetwork, sizes_for
from rolandic.models.network import Recipe, Share
from rolandic.signal.filters import Band


class TorchModule(ForeignNetwork):
    """`factory` is `path/to/file.py:Name` or `package.module:Name`, and `options` go to it."""

    savable: ClassVar[bool] = False

    def __init__(
        self,
        layout: Layout,
        factory: str,
        options: dict[str, Any] | None = None,
        band: Band | None = None,
        lr: PositiveFloat = 1e-3,
        batch_size: PositiveInt = 16,
        patience: PositiveInt = 30,
        max_epochs: PositiveInt = 200,
        refit_epochs: NonNegativeInt = 100,
        validation_share: Share = 0.2,
    ) -> None:
        recipe = Recipe(lr, batch_size, patience, max_epochs, refit_epochs, validation_share)
        build = load_factory(factory)
        keywords = {**(options or {}), **sizes_for(build, layout)}
        super().__init__(layout, recipe, band, factory, build, keywords)


DECODER = TorchModule
