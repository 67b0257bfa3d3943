"""A controller's options are its constructor's keyword arguments, read by their annotations."""

import contextlib
import inspect
import json
import sys
import typing
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Annotated, Any

from pydantic import ConfigDict, Field, PydanticUserError, TypeAdapter, ValidationError
from pydantic_core import PydanticSerializationError, to_jsonable_python

from vc3ph.errors import InputError, did_you_mean

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]

_EMPTY = inspect.Parameter.empty


def checked_options(name: str, kind: type, options: Mapping[str, Any]) -> dict[str, Any]:
    """Turn text from the command line, or values from a study file, into what `kind` takes."""
    known = _keywords(kind)
    takes_any = any(p.kind is p.VAR_KEYWORD for p in inspect.signature(kind).parameters.values())
    checked = {}
    for written, value in options.items():
        option = written.replace("-", "_")
        if option in known:
            annotation = _annotation(kind, known[option])
            checked[option] = _coerced(f"{name}.{option}", value, annotation)
        elif takes_any:
            checked[option] = _guessed(value)
        else:
            offer = f"its options are {', '.join(known)}" if known else "it takes none"
            raise InputError(
                f'controller "{name}" has no option "{written}": {offer}'
                f"{did_you_mean(option, known)}"
            )
    for option, parameter in known.items():
        if parameter.default is _EMPTY and option not in checked:
            raise InputError(f'controller "{name}" needs --set {name}.{option}=VALUE')
    return checked


def default_options(kind: type) -> dict[str, Any]:
    """The options of `kind` that have a default, with that default."""
    return {name: p.default for name, p in _keywords(kind).items() if p.default is not _EMPTY}


def toml_value(value: Any) -> Any:
    """`value` as numbers, text, lists and tables; None if it has no such form."""
    try:
        plain = to_jsonable_python(value, fallback=_from_numpy, inf_nan_mode="constants")
    except (PydanticSerializationError, TypeError):
        return None
    return None if _holds_none(plain) else plain


def _from_numpy(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else None


def _holds_none(plain: Any) -> bool:
    if isinstance(plain, dict):
        plain = list(plain.values())
    return any(map(_holds_none, plain)) if isinstance(plain, list) else plain is None


def _keywords(kind: type) -> dict[str, inspect.Parameter]:
    parameters = inspect.signature(kind).parameters.values()
    return {p.name: p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}


def _annotation(kind: type, parameter: inspect.Parameter) -> Any:
    """The parameter's type, or `_EMPTY` if it has none that can be looked up at run time."""
    holder = SimpleNamespace(__annotations__={"value": parameter.annotation})
    names = getattr(sys.modules.get(kind.__module__), "__dict__", {})
    try:
        return typing.get_type_hints(holder, names, include_extras=True)["value"]
    except (NameError, SyntaxError, TypeError):
        return _EMPTY


def _coerced(label: str, value: Any, annotation: Any) -> Any:
    if annotation in (_EMPTY, Any):
        return _guessed(value)
    adapter = _adapter(annotation)
    problems = []
    for reading in _readings(value):
        try:
            # Left to itself, pydantic takes true for the number 1.
            return adapter.validate_python(reading, strict=isinstance(reading, bool) or None)
        except ValidationError as error:
            problems.append(error.errors()[0])
    problem = next((p for p in problems if not p["type"].endswith("_type")), problems[0])
    message = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    choices = [choice for choice in typing.get_args(annotation) if isinstance(choice, str)]
    raise InputError(f'{label} cannot be "{value}": {message}{did_you_mean(str(value), choices)}')


def _adapter(annotation: Any) -> TypeAdapter:
    try:
        return TypeAdapter(annotation, config=ConfigDict(arbitrary_types_allowed=True))
    except PydanticUserError:  # Dataclasses and models bring their own configuration.
        return TypeAdapter(annotation)


def _readings(value: Any) -> list[Any]:
    """What `value` may mean. Text may also be a list, as in "1,2" or "[[1, 2], [3, 4]]"."""
    if not isinstance(value, str):
        return [value]
    readings = [value, _guessed(value), [_guessed(item.strip()) for item in value.split(",")]]
    return [*readings, None] if value.lower() == "none" else readings


def _guessed(value: Any) -> Any:
    """Text as the number, truth value or list that it spells; anything else as it is."""
    if not isinstance(value, str):
        return value
    if value.lower() in ("true", "false"):
        return value.lower() == "true"
    for parse in (int, float, json.loads):
        with contextlib.suppress(ValueError):
            return parse(value)
    return value
