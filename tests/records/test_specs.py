"""The topology keys that say how records are read."""

import pytest

from indep_agent.errors import InputError
from indep_agent.topology.column import Where
from tests.support.messages import topology_of


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ({"bins": [1, 1]}, "must rise"),
        ({"bins": []}, "1 to 1,000 edges"),
        ({"bins": 10}, "quantiles: 10"),
        ({"bins": {"width": 0}}, "greater than 0"),
        ({"bins": {"log": 1}}, "1.01"),
        ({"bins": {"width": 1, "log": 2}}, "exactly one"),
        ({"bins": {"width": 1, "warmup": 9}}, "needs 'quantiles'"),
        ({"bins": {"quantiles": 10, "warmup": 9}}, "cannot give 10"),
        ({"bins": {"quantile": 4}}, "Did you mean 'quantiles'"),
        ({"bins": [1], "as": "present"}, "not both"),
        ({"field": " "}, "a name has"),
    ],
)
def test_a_wrong_column(column, message):
    with pytest.raises(InputError, match=message):
        topology_of(["a", {"field": "b"} | column])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"format": "avor"}, "Did you mean 'avro'"),
        ({"format": "csv"}, "type: delimited"),
        ({"format": "delimited"}, "need 'fields'"),
        ({"format": {"type": "debezium"}}, "under 'envelope'"),
        ({"format": {"delimiter": ";"}}, "need 'type: delimited'"),
        ({"format": {"type": "delimited", "fields": ["a", "b"], "delimiter": "::"}}, "one ASCII character"),
        ({"time": {"field": "t", "format": "yyyy-MM-dd"}}, "strptime"),
        ({"time": {"field": "t", "format": "%Y %Y"}}, "strptime"),
        ({"time": {"field": "t", "zone": "Europe/Pariss"}}, "Did you mean 'Europe/Paris'"),
        ({"monitor": {"zone": "Europe/Paris"}}, "'zone' needs a 'window'"),
        ({"monitor": {"zone": "Europe/Pariss", "window": "1d"}}, "Did you mean 'Europe/Paris'"),
        ({"monitor": {"each": "$key.ids"}}, "in the record's value"),
        ({"monitor": {"where": "a > 1"}}, "such as {origin: JFK"),
        ({"monitor": {"where": {"a": {"gte": 1}}}}, "Did you mean 'g[et]'"),
        ({"monitor": {"where": {"a": []}}}, "at least one"),
        ({"monitor": {"where": {"a": {}}}}, "at least one"),
        ({"monitor": {"where": {"a": ">= 15"}}}, "{ge: 15}"),
    ],
)
def test_a_wrong_key(keys, message):
    with pytest.raises(InputError, match=message):
        topology_of(**keys)


def test_a_filter_is_dumped_as_it_is_written_whatever_the_order():
    where = Where.model_validate({"b": {"gt": 1}, "a": ["x", None]})
    assert Where.model_validate(where.model_dump()) == where
    assert hash(Where.model_validate({"a": ["x", None], "b": {"gt": 1}})) == hash(where)
