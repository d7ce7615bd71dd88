"""How a field becomes a column of categories, and which records a monitor keeps."""

import re
from collections.abc import Collection
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    field_validator,
    model_serializer,
    model_validator,
)

from indep_agent.errors import InputError
from indep_agent.schema import Section, validate

MAX_BINS = 1_000
MAX_NAME_LENGTH = 1_000
MAX_NAME_PARTS = 12

_TESTS = {">": "gt", ">=": "ge", "<": "lt", "<=": "le", "!=": "not"}
_COMPARISON = re.compile(r"([<>]=?|!=)\s*(.+)")


def _field_name(name: str) -> str:
    if not name.strip() or len(name) > MAX_NAME_LENGTH or name.count(".") >= MAX_NAME_PARTS:
        raise InputError(
            f"a name has 1 to {MAX_NAME_LENGTH:,} characters and at most {MAX_NAME_PARTS} dotted parts."
        )
    return name


FieldName = Annotated[str, AfterValidator(_field_name)]


class Bins(Section):
    """How numbers are put into categories: by edges, a width, a log scale or quantiles."""

    edges: tuple[float, ...] | None = None
    width: float | None = Field(None, gt=0)
    log: float | None = Field(None, ge=1.01)
    quantiles: int | None = Field(None, ge=2, le=MAX_BINS)
    # How many records the quantiles are learned from.
    warmup: int = Field(5000, ge=2, le=1_000_000)

    @classmethod
    def from_shorthand(cls, written: Any) -> Any:
        if isinstance(written, int | float | str):
            raise InputError(
                "write edges such as [0, 15, 60], or one of {width: 10}, {log: 2} and {quantiles: 10}."
            )
        return {"edges": written} if isinstance(written, list | tuple) else written

    @field_validator("edges")
    @classmethod
    def _rising(cls, edges: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if edges is not None and not 0 < len(edges) <= MAX_BINS:
            raise InputError(f"give 1 to {MAX_BINS:,} edges.")
        for low, high in pairwise(edges or ()):
            if low >= high:
                raise InputError(f"edges must rise, but {high:g} follows {low:g}.")
        return edges

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if sum(kind is not None for kind in (self.edges, self.width, self.log, self.quantiles)) != 1:
            raise InputError("give exactly one of 'edges', 'width', 'log' and 'quantiles'.")
        if self.quantiles is None and self.warmup != Bins.model_fields["warmup"].default:
            raise InputError("'warmup' needs 'quantiles'.")
        if self.quantiles is not None and self.warmup < self.quantiles:
            raise InputError(f"a warm-up of {self.warmup} records cannot give {self.quantiles} quantiles.")
        return self


class ColumnSpec(Section):
    """A field, and how it is read as a column of categories."""

    field: FieldName
    bins: Bins | None = None
    read_as: Literal["category", "present", "text"] = Field("category", alias="as")

    @classmethod
    def from_shorthand(cls, written: Any) -> Any:
        return {"field": written} if isinstance(written, str | int) else written

    @property
    def name(self) -> str:
        """What the column is called in records."""
        return self.field

    @property
    def is_plain(self) -> bool:
        """Whether it is only a name, with no bins and no `as`."""
        return self.bins is None and self.read_as == "category"

    @property
    def learns_bins(self) -> bool:
        """Whether its edges come from the data."""
        return self.bins is not None and self.bins.quantiles is not None

    @model_validator(mode="after")
    def _bins_or_reading(self) -> Self:
        if self.bins is not None and self.read_as != "category":
            raise InputError(f"give 'bins' or 'as: {self.read_as}', not both.")
        return self


class _Value(str):
    """A value in a condition, as text. `written` is how the topology spells it, such as 1.10 for 1.1."""

    written: str
    # Whether the topology has a string or null there, and not a number or a boolean.
    is_text: bool

    @classmethod
    def of(cls, value: object) -> "_Value":
        """The empty text stands for null, as both are the missing value."""
        text = cls("" if value is None else value)
        text.written = str(value).lower() if isinstance(value, bool) else getattr(value, "written", str(text))
        text.is_text = value is None or isinstance(value, str)
        return text


def _as_texts(written: Any) -> tuple[str, ...]:
    values = written if isinstance(written, list | tuple) else [written]
    if not values or any(isinstance(value, list | dict) for value in values):
        raise InputError("expected a value, or a list of at least one.")
    return tuple(sorted({(text, text.written): text for text in map(_Value.of, values)}.values()))


def _as_written(texts: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(getattr(text, "written", text) for text in texts)


Texts = Annotated[
    tuple[str, ...], PlainValidator(_as_texts), PlainSerializer(lambda texts: sorted(set(map(str, texts))))
]


class Condition(Section):
    """What one field must meet. A missing value meets no comparison."""

    one_of: Texts = Field((), alias="in")
    none_of: Texts = Field((), alias="not")
    gt: float | None = None
    ge: float | None = None
    lt: float | None = None
    le: float | None = None
    read_as: Literal["category", "text"] = Field("category", alias="as")

    @classmethod
    def from_shorthand(cls, written: Any) -> Any:
        if isinstance(written, str) and (match := _COMPARISON.fullmatch(written)):
            raise InputError(
                f"to compare, write {{{_TESTS[match[1]]}: {match[2]}}}; "
                f"to match this text, write [{written!r}]."
            )
        return written if isinstance(written, dict) else {"in": written}

    @property
    def has_only_texts(self) -> bool:
        """Whether none of its values was written as a number or a boolean."""
        return all(getattr(value, "is_text", True) for value in (*self.one_of, *self.none_of))

    def on_text(self) -> "Condition":
        """The same condition on a field that is read as text, where 1.10 is not 1.1."""
        spelled = {"one_of": _as_written(self.one_of), "none_of": _as_written(self.none_of)}
        return self.model_copy(update={**spelled, "read_as": "text"})

    @property
    def comparisons(self) -> dict[str, float]:
        """Each bound that is set, under the name of its operator."""
        bounds = {"gt": self.gt, "ge": self.ge, "lt": self.lt, "le": self.le}
        return {name: bound for name, bound in bounds.items() if bound is not None}

    @model_validator(mode="after")
    def _says_something(self) -> Self:
        if not (self.one_of or self.none_of or self.comparisons):
            raise InputError("give a value, a list, or at least one of in, not, gt, ge, lt and le.")
        return self


class Where(Section):
    """A filter, written as a mapping from fields to conditions. A record must meet them all."""

    conditions: tuple[tuple[FieldName, Condition], ...]

    @classmethod
    def from_shorthand(cls, written: Any) -> Any:
        if not isinstance(written, dict) or not written:
            raise InputError(
                "expected a mapping from fields to values, "
                "such as {origin: JFK, carrier: [AA, UA], dep_delay: {gt: 15}}."
            )
        fields = sorted(written, key=str)
        return {"conditions": [(field, validate(Condition, written[field], str(field))) for field in fields]}

    def reading_as_text(self, names: Collection[str]) -> "Where":
        """The same filter, comparing spellings for texts in these fields, and wherever a condition asks."""
        conditions = tuple(
            (
                name,
                test.on_text() if test.read_as == "text" or (name in names and test.has_only_texts) else test,
            )
            for name, test in self.conditions
        )
        return self.model_copy(update={"conditions": conditions})

    @model_serializer
    def _as_written(self) -> dict[str, Any]:
        return {
            field: condition.model_dump(mode="json", by_alias=True, exclude_defaults=True)
            for field, condition in self.conditions
        }
