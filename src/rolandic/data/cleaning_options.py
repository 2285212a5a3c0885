"""The `preprocess.ica.*` options."""

from typing import Annotated

from pydantic import Field, NonNegativeInt

from rolandic.common.settings import OneOrMore, Settings, Text
from rolandic.common.text import same_name

Numbers = Annotated[tuple[NonNegativeInt, ...], OneOrMore]


class IcaOptions(Settings):
    enabled: bool = False
    n_components: int = Field(default=20, ge=2)  # at most; what lies outside them is kept
    threshold: float = Field(default=0.6, gt=0, le=1)  # an artefact's correlation with the eyes
    exclude: dict[Text, Numbers] | Numbers | None = None  # replaces the automatic choice

    def excluded_for(self, subject: str) -> tuple[int, ...] | None:
        """The components that the user wants removed; None leaves the choice to us."""
        if not isinstance(self.exclude, dict):
            return self.exclude
        named = (numbers for name, numbers in self.exclude.items() if same_name(name, subject))
        return self.exclude.get(subject, next(named, None))
