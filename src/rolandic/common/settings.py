"""Typed settings, checked when a config is turned into objects."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from rolandic.common.errors import UserError, unknown


def _as_list(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


def _as_text(value: object) -> object:
    return str(value) if isinstance(value, int | float) else value


# The command line reads `3` as a number, and people type one item where a list is allowed.
Text = Annotated[str, BeforeValidator(_as_text)]
Texts = Annotated[tuple[Text, ...], BeforeValidator(_as_list)]
OneOrMore = BeforeValidator(_as_list)


@contextmanager
def explained(group: str, options: Mapping[str, Any] | None = None) -> Iterator[None]:
    """Turn a validation error into one that names the option, such as `model.fbcnet.n_filters`."""
    try:
        yield
    except ValidationError as error:
        problem = error.errors()[0]
        path = [group, *(str(part) for part in problem["loc"][:1])]
        key = ".".join(part for part in path if part)
        if problem["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
            choices = [f"{group}.{name}".lstrip(".") for name in options or ()]
            raise unknown("option", key, choices) from None
        if problem["type"].startswith("missing") and len(problem["loc"]) == 1:
            raise UserError(f"{key} is not set.", f"Add {key}=... to the command.") from None
        reason = problem["msg"].removeprefix("Value error, ")
        found = f" (it is {problem['input']!r})" if problem["loc"] else ""
        raise UserError(
            f"{key}: {reason[0].lower()}{reason[1:]}{found}.",
            "Correct it; `--cfg job` prints the current options.",
        ) from None


class Settings(BaseModel):
    """Immutable options that refuse unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @classmethod
    def parse(cls, options: Mapping[str, Any], group: str) -> Self:
        with explained(group, cls.model_fields):
            return cls.model_validate(dict(options))

    def changed(self, **changes: Any) -> Self:
        return self.model_copy(update=changes)

    def as_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json")
