"""The base of the YAML files' models, and the wording of what is wrong with one."""

import re
from collections.abc import Hashable, Iterator
from difflib import get_close_matches
from itertools import chain
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args, get_origin

import yaml
from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator

from indep_agent.errors import InputError, printable, suggest
from indep_agent.units import parse_duration, parse_instant, parse_size

Duration = Annotated[int, BeforeValidator(parse_duration)]
Instant = Annotated[int, BeforeValidator(parse_instant)]
Size = Annotated[int, BeforeValidator(parse_size)]

MAX_LABELS = 20
_MAX_LABEL_LENGTH = 200


def _label_pairs(written: object) -> tuple[tuple[str, str], ...]:
    """A mapping such as `{team: pay}` as sorted pairs of text, which unlike a dict can be hashed."""
    if not isinstance(written, dict) or len(written) > MAX_LABELS:
        raise InputError(f"expected a mapping of up to {MAX_LABELS} labels, such as {{team: pay}}.")

    def text(word: object) -> str:
        if isinstance(word, int | float):
            word = getattr(word, "written", str(word).lower())
        if not isinstance(word, str) or not word.isprintable() or not 0 < len(word) <= _MAX_LABEL_LENGTH:
            raise InputError(
                f"a label's name and value are each 1 to {_MAX_LABEL_LENGTH} characters of text."
            )
        return word

    return tuple(sorted((text(name), text(value)) for name, value in written.items()))


Labels = Annotated[tuple[tuple[str, str], ...], BeforeValidator(_label_pairs)]

# With every alias written out. The largest topology allowed, 5,000 monitors, can have 200 values in each.
MAX_YAML_VALUES = 1_000_000
_MAX_CAUSE_LENGTH = 1500


class _UnknownKey(InputError):
    """A key that a section does not have."""

    def __init__(self, key: object, valid: list[str]) -> None:
        super().__init__(f"unknown key {key!r}. {suggest(str(key), valid)}")
        self.key = str(key)
        self.looks_misspelled = bool(get_close_matches(self.key, valid, cutoff=0.85))


class Section(BaseModel):
    """A mapping in a YAML file. Frozen, so one without a dict inside can be a key."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", coerce_numbers_to_str=True, allow_inf_nan=False, defer_build=True
    )

    @classmethod
    def from_shorthand(cls, written: Any) -> Any:
        """The mapping that a short form, such as a bare name, stands for."""
        return written

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, written: Any) -> Any:
        if isinstance(written, cls):
            return written
        written = cls.from_shorthand(written)
        keys = [field.alias or name for name, field in cls.model_fields.items()]
        if not isinstance(written, dict):
            raise InputError(f"expected a mapping with keys out of {', '.join(keys)}.")
        for key in written:
            if key not in keys:
                raise _UnknownKey(key, keys)
        return written


SectionT = TypeVar("SectionT", bound=Section)


def validate(model: type[SectionT], written: object, origin: str) -> SectionT:
    """Build a model, or raise one message that starts with `origin` and names each wrong key."""
    try:
        return model.model_validate(written, context={"origin": origin})
    except ValidationError as error:
        # Values are left out of the message, since the settings hold secrets.
        problems = [_describe(problem, model) for problem in error.errors(include_input=False)]
        if len(problems) == 1:
            raise InputError(f"{origin}: {problems[0]}") from None
        raise InputError("\n  ".join([f"{origin}:", *problems[:10]])) from None


def _describe(problem: Any, model: type[Section]) -> str:
    place = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in problem["loc"])
    if problem["type"] == "value_error":
        cause = _misplaced(problem["ctx"]["error"], model) or str(problem["ctx"]["error"])
    elif problem["type"] == "missing":
        cause = "this key is required."
    elif problem["type"] == "tuple_type":
        cause = "expected a list, such as [a, b]."
    else:
        cause = problem["msg"].replace("Input should be", "expected") + "."
    if len(cause) > _MAX_CAUSE_LENGTH:
        # It quotes a huge value. What to do about that comes at the end.
        cause = f"{cause[: _MAX_CAUSE_LENGTH // 2]} ... {cause[-_MAX_CAUSE_LENGTH // 2 :]}"
    return f"{printable(place.lstrip('.')[:_MAX_CAUSE_LENGTH])}: {cause}" if place else cause


def _misplaced(error: Exception, model: type[Section]) -> str | None:
    """Where a key belongs, if it is right but at the wrong level."""
    if not isinstance(error, _UnknownKey) or error.looks_misspelled:
        return None
    homes = [
        f"under {'.'.join(path)}" if path else "at the top level" for path in _homes(error.key, model, ())
    ]
    return f"{error.key!r} does not go here. Put it {' or '.join(homes)}." if homes else None


def _homes(key: str, annotation: Any, path: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        for name, field in annotation.model_fields.items():
            if (field.alias or name) == key:
                yield path
            yield from _homes(key, field.annotation, (*path, field.alias or name))
    # Through a list, a union or a mapping from names. A filter's pairs have no keys of their own.
    for inner in get_args(annotation):
        if get_origin(inner) is not tuple or get_origin(annotation) is not tuple:
            yield from _homes(key, inner, (*path, "NAME") if get_origin(annotation) is dict else path)


class WrittenFloat(float):
    """A fraction from a YAML file, which remembers that it was written as 1.10 and not as 1.1."""

    written: str


class _Loader(yaml.SafeLoader):
    """Reads YAML strictly. It keeps NO (Norway), `on`, 007 and 12:30 as the text that they are."""

    def construct_document(self, node: yaml.Node) -> Any:
        _written_out(node, {})
        return super().construct_document(node)

    def construct_object(self, node: yaml.Node, deep: bool = False) -> Any:
        try:
            return super().construct_object(node, deep)
        except (ValueError, TypeError, AttributeError, IndexError, OverflowError):
            shown = repr(node.value[:60]) if isinstance(node, yaml.ScalarNode) else "this"
            raise _mistake(f"{shown} cannot be read as {node.tag.rpartition(':')[2]}", node) from None

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, Any]:
        seen = set()
        for key, _ in node.value if isinstance(node, yaml.MappingNode) else ():
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise _mistake(f"the key {key.value!r} appears twice", key)
                seen.add(key.value)
        return super().construct_mapping(node, deep)

    def construct_text(self, node: yaml.ScalarNode) -> str:
        """A date, left as it is written."""
        return str(self.construct_scalar(node))

    def construct_flag(self, node: yaml.ScalarNode) -> bool | str:
        """A boolean, but only if it is spelled true or false."""
        text: str = node.value
        return text.lower() == "true" if text.lower() in ("true", "false") else text

    def construct_whole_number(self, node: yaml.ScalarNode) -> int | str:
        """An integer, unless it has a leading zero or a colon."""
        digits = node.value.lstrip("+-")
        octal_or_clock = ":" in digits or (digits.startswith("0") and len(digits) > 1)
        return node.value if octal_or_clock else self.construct_yaml_int(node)

    def construct_fraction(self, node: yaml.ScalarNode) -> float:
        """A float that keeps its spelling."""
        number = WrittenFloat(self.construct_yaml_float(node))
        number.written = node.value
        return number


def _mistake(problem: str, node: yaml.Node) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(None, None, problem, node.start_mark)


def _written_out(node: yaml.Node, sizes: dict[int, int | None]) -> int:
    """How many values a node holds with its aliases written out. A long text counts as several."""
    if isinstance(node, yaml.ScalarNode):
        return 1 + len(node.value) // 32
    if id(node) not in sizes:
        sizes[id(node)] = None
        children = chain.from_iterable(node.value) if isinstance(node, yaml.MappingNode) else node.value
        sizes[id(node)] = 1 + sum(_written_out(child, sizes) for child in children)
    if (size := sizes[id(node)]) is None:
        raise _mistake("an alias stands inside what it names", node)
    if size > MAX_YAML_VALUES:
        raise _mistake(f"with its aliases written out, this holds over {MAX_YAML_VALUES:,} values", node)
    return size


_Loader.add_constructor("tag:yaml.org,2002:bool", _Loader.construct_flag)
_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_whole_number)
_Loader.add_constructor("tag:yaml.org,2002:float", _Loader.construct_fraction)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", _Loader.construct_text)


# These complaints go on to repeat the value, which may be a secret.
_QUOTES_THE_VALUE = ("found undefined", "could not determine a constructor")


def read_yaml(path: Path) -> Any:
    """What a YAML file holds, or an InputError that names the line at fault."""
    try:
        return yaml.load(content := path.read_bytes(), _Loader)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        line = f", line {mark.line + 1}" if mark else ""
        # A key that runs on into the next line is only noticed there.
        nearby = content.splitlines()[max(mark.line - 1, 0) : mark.line + 1] if mark else []
        has_odd_space = re.search(b"\t|\xc2\xa0", b"".join(nearby))
        hint = " Use plain spaces, not tabs or no-break spaces." if has_odd_space else ""
        problem = error.problem or ""
        if problem.startswith(_QUOTES_THE_VALUE):
            problem, hint = "an unknown alias or tag", " Put a value that starts with * or ! in quotes."
        raise InputError(f"{path}{line}: not valid YAML: {problem}.{hint}") from None
    except yaml.YAMLError:
        raise InputError(f"{path}: not a text file in UTF-8 or UTF-16. Save it as UTF-8.") from None
    except (ValueError, OverflowError):
        raise InputError(f"{path}: not valid YAML: an escape or a directive is out of range.") from None
    except RecursionError:
        raise InputError(f"{path}: nested too deeply.") from None
