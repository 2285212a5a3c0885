"""The `preprocess.ica.*` options."""

from typing import Annotated

from pydantic import Field, NonNegativeInt

from rolandic.common.settings import OneOrMore, Settings, Text
from rolandic.common.text import same_name

Numbers = Annotated[tuple[NonNegativeInt, ...], OneOrMore]


class IcaOptions(Settings):
    enabled: bool = Field(
        default=False,
        description="Run MNE's Infomax ICA on 1-45 Hz, and subtract the artefact components.",
    )
    n_components: int = Field(
        default=20,
        ge=2,
        description="The most components, and never more than the data's rank. The signal outside "
        "them is kept.",
    )
    threshold: float = Field(
        default=0.6,
        gt=0,
        le=1,
        description="A component whose 1-7 Hz signal correlates this well with the eyes is "
        "removed.",
    )
    exclude: dict[Text, Numbers] | Numbers | None = Field(
        default=None,
        description="The components to remove in place of the automatic choice: `[0,3]`, or by "
        "subject `{1:[0],2:[0,4]}`.",
    )

    def excluded_for(self, subject: str) -> tuple[int, ...] | None:
        """Return the components that the user wants removed, or None for the automatic choice."""
        if not isinstance(self.exclude, dict):
            return self.exclude
        named = (numbers for name, numbers in self.exclude.items() if same_name(name, subject))
        return self.exclude.get(subject, next(named, None))
