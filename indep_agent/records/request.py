"""What to read from records. A request can be written directly, or worked out from some monitors."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace

from indep_agent.records.documents.finder import FieldFinder
from indep_agent.records.documents.paths import is_within
from indep_agent.topology import Monitor, Plan
from indep_agent.topology.source import Envelope


@dataclass(frozen=True)
class FieldRequest:
    """The fields to take from each record, and in which forms.

    `FieldRequest(["user.country", "$key"])` reads two fields, and `FieldRequest(every_field=True)` all that
    there are.
    """

    # Each of these is read as an array of plain values.
    names: Collection[str] = ()
    # So is every other field that the records turn out to have.
    every_field: bool = False
    envelope: Envelope | None = None
    # For each list that a monitor goes through, what to read for its elements. Any of those names that lie
    # outside the list are among `names` too.
    lists: Mapping[str, "FieldRequest"] = field(default_factory=dict)
    # It is shown the rows as they come, and may name one more list, whose elements get this same request.
    choose_list: Callable[[FieldFinder], str | None] | None = None
    # The names that are used as numbers, and those that are used exactly as they are spelled.
    numeric: Collection[str] = ()
    verbatim: Collection[str] = ()
    # The names that are also read with their types.
    typed: Collection[str] = ()
    # Every field is read with its type, once for each of these sets of names to leave out.
    all_except: Collection[frozenset[str]] = ()
    # Whether the keys of a flattened change event give its row a sign.
    reads_signs: bool = True

    @property
    def outer_names(self) -> list[str]:
        """The names to find in a record: the fields, and the lists to go through."""
        return list(dict.fromkeys([*self.names, *self.lists]))

    @property
    def all_names(self) -> frozenset[str]:
        """Every name that it gives, with those inside lists."""
        return frozenset(self.outer_names).union(*(inner.names for inner in self.lists.values()))

    @property
    def reads_whole_records(self) -> bool:
        """Whether it wants fields that it does not name."""
        return any(own.every_field or own.all_except for own in (self, *self.lists.values()))

    @property
    def excepted_names(self) -> list[str]:
        """The names that some monitor of every field leaves out."""
        return [name for own in (self, *self.lists.values()) for names in own.all_except for name in names]


def request_for(plan: Plan, monitors: Collection[Monitor], timed: Collection[Monitor]) -> FieldRequest:
    """What some monitors read between them. `timed` holds those that need each row's time."""
    # By `each`, with None for the record itself.
    names: dict[str | None, set[str]] = {each: set() for each in (None, *(own.each for own in monitors))}
    all_except: dict[str | None, set[frozenset[str]]] = {each: set() for each in names}
    weight = [plan.weight] if plan.weight else []
    numeric, verbatim, typed = set(weight), set[str](), set[str]()
    for monitor in monitors:
        each, specs = monitor.each, (*monitor.column_specs, *(monitor.fields or ()))
        names[each].update(monitor.field_names, weight)
        conditions = monitor.filter.conditions if monitor.filter else ()
        numeric.update(spec.field for spec in specs if spec.bins)
        numeric.update(name for name, condition in conditions if condition.comparisons)
        verbatim.update(spec.field for spec in specs if spec.read_as == "text")
        verbatim.update(name for name, condition in conditions if condition.read_as == "text")
        typed.update(spec.field for spec in monitor.fields or () if spec.is_plain)
        if monitor.watches_all_fields:
            all_except[each].add(plan.unwatched_fields(monitor))
    if plan.time:
        for monitor in timed:
            names[monitor.each].add(plan.time.field)
    names[None] |= {name for each, own in names.items() if each for name in own if not is_within(name, each)}
    requests = {
        each: FieldRequest(sorted(own), numeric=numeric, typed=typed & own, all_except=all_except[each])
        for each, own in names.items()
    }
    envelope = plan.format.envelope
    return replace(
        requests[None],
        lists={each: request for each, request in requests.items() if each is not None},
        verbatim=verbatim,
        envelope=envelope,
        # Flattened events with a weight of their own have been given their signs already.
        reads_signs=envelope == "debezium" or plan.weight is None,
    )
