"""Validated settings, whose errors fit on a line."""

import difflib
from typing import Annotated, Any, ClassVar, Self, get_args

import pydantic

Fraction = Annotated[float, pydantic.Field(ge=0, lt=1)]
Seed = Annotated[int, pydantic.Field(ge=0, lt=2**63)]


class Schema(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(
        extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True
    )

    # What a key stood for in settings that were stored before it existed, if not its default.
    earlier_defaults: ClassVar[dict[str, Any]] = {}

    def __setstate__(self, state: dict[Any, Any]) -> None:
        fields = type(self).model_fields
        defaults = {key: field.default for key, field in fields.items() if not field.is_required()}
        values = defaults | self.earlier_defaults | state["__dict__"]
        super().__setstate__(state | {"__dict__": values})

    def with_values(self, values: dict[str, Any]) -> Self:
        """A copy in which keys such as "training.epochs" are replaced, unchecked."""
        result = self
        for dotted, value in values.items():
            key, _, rest = dotted.partition(".")
            value = getattr(result, key).with_values({rest: value}) if rest else value
            result = result.model_copy(update={key: value})
        return result

    @classmethod
    def parse(cls, values: dict[str, Any], source: object) -> Self:
        try:
            return cls.model_validate(values)
        except pydantic.ValidationError as error:
            problems: dict[str, str] = {}
            for problem in error.errors():
                problems.setdefault(*_describe(cls, problem))
            raise ValueError(f"{source}: {'; '.join(list(problems.values())[:5])}") from None


def _section(schema: type[Schema], key: object) -> type[Schema] | None:
    field = schema.model_fields.get(str(key))
    kinds = [field.annotation, *get_args(field.annotation)] if field else []
    return next((k for k in kinds if isinstance(k, type) and issubclass(k, Schema)), None)


def _all_keys(schema: type[Schema], prefix: str = "") -> list[str]:
    keys = []
    for key in schema.model_fields:
        section = _section(schema, key)
        keys += [prefix + key, *(_all_keys(section, f"{prefix}{key}.") if section else [])]
    return keys


def _describe(root: type[Schema], problem: Any) -> tuple[str, str]:
    """The key at fault, and what is wrong with it."""
    path: list[str] = []
    section: type[Schema] | None = root
    for part in problem["loc"]:  # what follows the last section is pydantic's own detail
        if section is not None:
            path.append(str(part))
            section = _section(section, part)
    key = ".".join(path)
    if problem["type"] == "extra_forbidden":
        known = _all_keys(root)
        misplaced = [other for other in known if other.rpartition(".")[2] == path[-1]]
        near = sorted(misplaced, key=lambda other: other.count("."))
        near = near or difflib.get_close_matches(key, known, 1)
        return key, f"unknown key {key!r}" + (f" (did you mean {near[0]!r}?)" if near else "")
    message = problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "model_type":
        message = "must be a section of keys"
    given = (
        f", not {problem['input']!r:.40}" if isinstance(problem["input"], str | int | float) else ""
    )
    return key, f"{key}: {message[0].lower()}{message[1:]}{given}" if key else message
