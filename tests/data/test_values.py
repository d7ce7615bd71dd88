import json
import sys
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from indep_agent.data.values import SPACES, label_of, spell, to_column
from indep_agent.errors import InputError

SAME = {
    "1": [
        1,
        1.0,
        "1",
        "1.0",
        " 1 ",
        "1.00",
        "1.0e0",
        "1e+00",
        Decimal("1.00"),
        np.int8(1),
        np.float32(1),
        b"1",
    ],
    "0": [0, -0.0, "-0", "-0.0", "0.0"],
    "0.1": [0.1, "0.10", np.float32(0.1), Decimal("0.1"), "1e-1"],
    "1e-05": [0.00001, "0.00001", "1.0E-5"],
    "007": ["007"],
    "12E45": ["12E45"],
    "true": [True, "true", "True", "TRUE", np.True_],
    "false": [False, "FALSE"],
    None: [None, "", "  ", float("nan"), "NaN", "nan", pd.NA, pd.NaT, np.datetime64("NaT"), Decimal("NaN")],
    "NA": ["NA"],
    "null": ["null"],
    "Infinity": [float("inf"), "inf"],
    "9007199254740993": [2**53 + 1, "9007199254740993", "9007199254740993.0"],
    "10000000000000000000000": [10**22, 1e22, "1e+22"],
    "Zürich": ["Zürich", "Zu\u0308rich", "Zürich".encode()],
    "New York": ["New\xa0York", "\u2003New York\n"],
    "0xff00": [b"\xff\x00"],
    '[1,"a",null]': [[1, "a", None], (1.0, "a", float("nan"))],
    '{"a":[true],"b":1}': [{"b": 1, "a": [True]}, {"a": np.array([True]), "b": 1.0}],
    "2024-03-01": [date(2024, 3, 1), np.datetime64("2024-03-01")],
    "2024-03-01T10:00:00.5Z": [
        datetime(2024, 3, 1, 12, 0, 0, 500_000, timezone(timedelta(hours=2))),
        pd.Timestamp("2024-03-01T10:00:00.5Z"),
    ],
}

scalars = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(),
    st.text(),
    st.text(" -+.01eE\t\xa0"),
    st.sampled_from(["nan", "TRUE", "-inf", "e\u0301"]),
)


@pytest.mark.parametrize("label", SAME)
def test_spellings_of_one_value_share_a_label_alone_and_together(label):
    assert [to_column([value]).to_list()[0] for value in SAME[label]] == [label] * len(SAME[label])
    column = to_column(SAME[label])
    assert column.dictionary.labels.to_pylist() == [label]


@given(st.lists(scalars), st.booleans())
def test_a_label_does_not_depend_on_the_other_values(values, among_many):
    filler = [f"v{number}" for number in range(500 * among_many)]
    column = to_column(values + filler)
    assert column.to_list()[: len(values)] == [label_of(spell(value)) for value in values]
    assert len(set(column.dictionary.labels.to_pylist())) == len(column.dictionary)


@given(st.lists(st.floats() | st.integers(-(2**70), 2**70) | st.booleans()))
def test_a_number_and_its_text_are_one_value(numbers):
    assert to_column(numbers).to_list() == to_column([str(number) for number in numbers]).to_list()
    assert to_column(numbers).to_list() == to_column([json.dumps(number) for number in numbers]).to_list()


@pytest.mark.parametrize(
    "values",
    [
        (2, None, 1),
        iter([2, None, 1]),
        np.array([2, np.nan, 1]),
        np.array([2, np.nan, 1], np.float16),
        np.array(["2", "", "1"]),
        np.array([2, None, "1"], object),
        np.ma.array([2, 9, 1], mask=[False, True, False]),
        pd.Series([2, None, 1], dtype="Int64"),
        pd.Series(["2", None, "1"]),
        pd.Series(["2", None, "1.0"], dtype="category"),
        pd.Categorical([2, None, "1"]),
        pa.array([9, 2, None, 1], pa.uint64())[1:],
        pa.array([Decimal("2.0"), None, Decimal("1.0")]),
        pa.array(["2", None, "1"], pa.string_view()),
        pa.chunked_array([pa.array(["2"]).dictionary_encode(), pa.array([None, "1"]).dictionary_encode()]),
    ],
    ids=lambda values: type(values).__name__,
)
def test_every_container_gives_the_same_column(values):
    assert to_column(values).to_list() == ["2", None, "1"]


@pytest.mark.parametrize("zone", [None, UTC])
def test_arrow_timestamps_read_as_python_ones_do(zone):
    moments = [datetime(2024, 3, 1, 10, 0, 0, micro, zone) for micro in (0, 120_000, 1)] + [None]
    assert to_column(pa.array(moments)).to_list() == to_column(moments).to_list()


def test_listed_null_values_are_missing():
    assert to_column(["NA", "x", -999.0], null_values=["NA", "-999"]).to_list() == [None, "x", None]


def test_verbatim_text_keeps_versions_apart():
    assert to_column(["1.10", "1.1", "nan", ""], verbatim=True).to_list() == ["1.10", "1.1", "nan", None]


def test_a_lone_surrogate_is_escaped():
    assert to_column(["a", "\udc80"]).to_list() == ["a", "\\udc80"]


def test_arrow_and_python_trim_the_same_characters():
    assert set(SPACES) == set(filter(str.isspace, map(chr, range(sys.maxunicode))))


@pytest.mark.parametrize("values", ["abc", 5, np.zeros((2, 2)), pd.DataFrame({"a": [1]})])
def test_what_is_not_a_column_is_refused(values):
    with pytest.raises(InputError, match="A column"):
        to_column(values)
