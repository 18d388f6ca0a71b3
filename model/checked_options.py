"""Turning options, as a user writes them, into frozen settings that have been checked."""

import re
from collections.abc import Sequence
from dataclasses import fields
from typing import Annotated, Any, Self, TypeVar, cast

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, create_model

from ..common.user_errors import setting_error
from .errors import ModelError
from .options import Clusters

T = TypeVar("T")


def _split(value: Any) -> Any:
    return [name.strip() for name in value.split(",") if name.strip()] if isinstance(value, str) else value


def _numbers_of_clusters(value: Any) -> Any:
    if isinstance(value, str):
        if not re.fullmatch(r"\d{1,3}(-\d{1,3})?(,\d{1,3}(-\d{1,3})?)*", value.replace(" ", "")):
            raise ValueError("write a number such as 3, or a range such as 1-5")
        ranges = [[int(end) for end in part.split("-")] for part in value.split(",")]
        return [number for ends in ranges for number in range(ends[0], ends[-1] + 1)]
    return value if hasattr(value, "__iter__") else [value]


Names = Annotated[tuple[str, ...], BeforeValidator(_split)]
_AS_TUPLES: dict[Any, Any] = {
    Sequence[str]: Names,
    Sequence[str] | None: Annotated[tuple[str, ...] | None, BeforeValidator(_split)],
    Sequence[float] | None: Annotated[tuple[float, ...] | None, BeforeValidator(_split)],
    Clusters: Annotated[tuple[int, ...], BeforeValidator(_numbers_of_clusters)],
}


class Checked(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @classmethod
    def checked(cls, **values: Any) -> Self:
        """Build the settings, or raise a `ModelError` that names each wrong value."""
        try:
            return cls(**values)
        except ValidationError as error:
            problems = [": ".join([*map(str, one["loc"][:1]), setting_error(one)]) for one in error.errors()]
            raise ModelError("; ".join(problems)) from None


def with_limits(options: type[T]) -> type[T]:
    """Make a pydantic class with the same fields, which holds each to its limits, and turns each list into a tuple."""
    declared: dict[str, Any] = {
        one.name: (_AS_TUPLES.get(one.type, one.type), Field(one.default, **one.metadata))
        for one in fields(cast(Any, options))
    }
    return cast(type[T], create_model(options.__name__, __base__=Checked, **declared))


def check_listed_once(names: Sequence[str]) -> None:
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"column '{twice[0]}' is listed twice. Name it once")
