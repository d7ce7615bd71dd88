import numpy as np
import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from indep_agent.streaming.wire import arrays


@given(st.lists(st.integers(-(2**61), 2**61)) | st.lists(st.integers(250, 260)))
def test_whole_numbers_come_back(values):
    assert arrays.unpack_ints(arrays.pack_ints(np.array(values, np.int64))).tolist() == values


@given(st.lists(st.none() | st.text()), st.integers(0, 3))
def test_labels_come_back_from_a_slice_too(labels, start):
    unpacked = arrays.unpack_labels(arrays.pack_labels(pa.array(labels, pa.string())[start:])).labels
    unpacked.validate(full=True)
    assert unpacked.to_pylist() == labels[start:]


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 6))))
def test_origins_come_back(pairs):
    origins = arrays.Origins(*np.array(pairs, np.int64).reshape(-1, 2).T)
    assert list(zip(*arrays.unpack_origins(arrays.pack_origins(origins)), strict=True)) == pairs


def test_a_run_of_offsets_takes_next_to_no_room():
    origins = arrays.Origins(np.repeat([0, 1], 50_000), np.arange(100_000) + 10**12)
    assert len(arrays.pack_origins(origins)) < 150
