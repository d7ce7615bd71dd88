import random
import uuid

import numpy as np
import pytest

from indep_agent.data.columns import Column
from indep_agent.data.record_fields import (
    IS_A_MAP,
    MAX_FIELDS,
    MAX_LEFT_OUT,
    OTHERS,
    TOO_MANY,
    TOP_LEVEL,
    FieldValues,
    RecordFields,
    looks_like_data,
    select_fields,
)
from indep_agent.data.rows import Rows


@pytest.mark.parametrize(
    "key",
    ["17", "2024-03-01", "2024-03-01T10:00:00Z", "user_48213", "9f86d081", "ann@example", "cus_9s6XKz4Nr2iz"],
)
def test_ids_dates_and_numbers_look_like_data(key):
    assert looks_like_data(key)


@pytest.mark.parametrize("key", ["feature_12", "V28", "sales_2019", "p99", "ipv4", "@timestamp", "deadbeef"])
def test_numbered_names_do_not_look_like_data(key):
    assert not looks_like_data(key)


def test_an_object_is_a_map_by_the_number_of_its_keys_or_by_their_look():
    names = ["a", *(f"tags.k{n}.x" for n in range(129)), *(f"wide.k{n}" for n in range(128))]
    names += [f"by_day.2024-03-0{n}" for n in range(1, 10)] + ["by_day.total"]
    names += [f"status.{200 + n}" for n in range(8)]
    kept, left_out = select_fields(names)
    assert left_out == {"tags": IS_A_MAP, "by_day": IS_A_MAP}
    assert set(kept) == {name for name in names if name.startswith(("a", "wide", "status"))}


def test_only_the_keys_that_look_like_data_are_left_out_of_the_record_itself():
    plain = [f"feature_{n}" for n in range(200)]
    kept, left_out = select_fields([*plain, *(f"{uuid.UUID(int=n)}.x" for n in range(9))])
    assert (kept, list(left_out)) == (sorted(plain), [TOP_LEVEL])


def test_the_choice_among_too_many_fields_is_bounded_and_ignores_their_order():
    names = ["a.404", "a.deep", *(f"f{n:03}" for n in range(MAX_FIELDS - 1)), "a.b.c"]
    assert select_fields(names)[1] == {"a.b.c": TOO_MANY, "a.404": TOO_MANY}
    names += [f"z{n}" for n in range(5000)]
    kept, left_out = select_fields(names)
    assert (len(kept), len(left_out)) == (MAX_FIELDS, MAX_LEFT_OUT + 1)
    assert OTHERS in left_out
    random.Random(0).shuffle(names)
    assert select_fields(names) == (kept, left_out)


def test_a_map_that_an_earlier_selection_found_stays_one():
    _, left_out = select_fields(f"m.k{n}" for n in range(200))
    assert select_fields(["a", "m.k1"], left_out) == (["a"], {"m": IS_A_MAP})


def test_rows_without_columns_are_sliced_with_their_fields():
    values = FieldValues(
        np.array([1, 2, 0], np.uint8), np.array([7, np.nan, np.nan]), Column.of_labels([None, "x", None])
    )
    rows = Rows((), fields=RecordFields(3, {"a": values}))[np.array([False, True, True])]
    assert len(rows) == 2
    assert rows.fields.values["a"].labels.to_list() == ["x", None]
    assert len(Rows((), fields=RecordFields(5, {}))[1:]) == 4
