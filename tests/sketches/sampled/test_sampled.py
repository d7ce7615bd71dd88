"""Past its budget. benchmarks/accuracy.py is the long version of the first two tests."""

import tracemalloc
from collections import Counter

import numpy as np
import pytest

from indep_agent import sketches
from indep_agent.sketches.sampled import packing
from indep_agent.sketches.sampled.summary import combine
from indep_agent.sketches.sampled.trimming import trim
from indep_agent.units import KIB, MIB
from tests.support.accuracy import HISTORIES, peer_errors, run_sketch
from tests.support.sketching import add_rows, labelled_cells, sketch_of
from tests.support.workloads import WORKLOADS, as_columns, batches, true_distance, zipf


def zipf_pair(records=40_000, values=5000, seed=0):
    rng = np.random.default_rng(seed)
    return [zipf(rng, records, values, 1.1) for _ in range(2)]


@pytest.mark.slow
@pytest.mark.parametrize("name", WORKLOADS)
def test_error_at_one_mebibyte(name):
    codes = WORKLOADS[name].codes(records=200_000 if name == "copy" else 600_000)
    runs = [run_sketch(codes, history, seeds=1) for history in HISTORIES]
    error = max(run.rms for run in runs)
    assert error <= 0.01
    assert max(run.largest_state for run in runs) <= MIB
    assert all(runs[0].rms <= peer / 10 for peer in peer_errors(codes, runs[0].truth, 1) if peer > 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", WORKLOADS)
def test_the_interval_covers_the_truth_and_is_not_idle(name):
    codes = WORKLOADS[name].codes(records=50_000)
    runs = [run_sketch(codes, history, seeds=10, memory=32 * KIB) for history in HISTORIES]
    estimates = [estimate for run in runs for estimate in run.estimates]
    assert not any(estimate.exact for estimate in estimates)
    assert sum(run.covered for run in runs) >= 0.9 * len(estimates)
    assert np.mean([estimate.upper - estimate.lower for estimate in estimates]) < 0.25
    assert all(0.9 * 32 * KIB < estimate.state_bytes <= 32 * KIB for estimate in estimates)


@pytest.mark.parametrize("seed", range(8))
def test_every_count_is_within_its_debt_and_every_heavy_key_is_held(seed):
    """The invariant that the estimate rests on, through signed updates, merges and trims."""
    rng = np.random.default_rng(seed)
    k = 2 + seed % 3

    def summary_of(codes, weights):
        sketch = sketch_of(codes, seed=seed, weights=weights)
        return packing.unpack(sketch._read().packed(), k, seed)

    codes = np.array([zipf(rng, 12_000, 800, 1.2) for _ in range(k)])
    weights = rng.integers(-2, 4, size=12_000)
    parts = [summary_of(codes[:, at : at + 2000], weights[at : at + 2000]) for at in range(0, 12_000, 2000)]
    halves = []
    for first, *later in (parts[:3], parts[3:]):
        for part in later:
            first = trim(combine([first, part]), 4 * KIB)
        halves.append(first)
    held, truth = trim(combine(halves), 4 * KIB), combine(parts)
    assert truth.exact and not held.exact

    def keys(summary):
        hashes = [
            values.hashes[cells].tolist() for values, cells in zip(summary.values, summary.cells, strict=True)
        ]
        return list(zip(*hashes, strict=True))

    def check(true_keys, true_counts, bounds, held_keys, entries):
        present = dict(zip(held_keys, zip(entries.counts, entries.debts, strict=True), strict=True))
        for key, true_count, bound in zip(true_keys, true_counts, bounds, strict=True):
            count, debt = present.get(key, (0, bound))
            assert abs(true_count - count) <= debt <= bound * (1 + 1e-12)

    check(keys(truth), truth.counts, truth.cell_bounds(held.thresholds), keys(held), held)
    for true, draws, own in zip(truth.values, truth.value_draws, held.values, strict=True):
        check(true.hashes.tolist(), true.counts, draws * own.threshold, own.hashes.tolist(), own)


def test_reading_between_batches_changes_nothing():
    codes = zipf_pair()
    watched = sketches.create("sketch", 2, memory=16 * KIB)
    for batch in batches(as_columns(codes), 1500):
        watched.update(batch)
        assert len(sketches.dump(watched)) == watched.estimate().state_bytes <= 16 * KIB
        watched = watched.copy()
    assert sketches.dump(watched) == sketches.dump(sketch_of(codes, memory=16 * KIB, batch=1500))


def test_a_sketch_stored_and_loaded_after_every_batch_stays_accurate():
    codes = WORKLOADS["users"].codes(records=60_000)
    sketch = sketches.create("sketch", 2, memory=64 * KIB)
    for batch in batches(as_columns(codes), 1000):
        sketch.update(batch)
        sketch = sketches.load(sketches.dump(sketch))
    estimate = sketch.estimate()
    assert estimate.lower <= true_distance(codes) <= estimate.upper < estimate.lower + 0.06


def test_memory_held_between_updates_does_not_grow_with_the_stream():
    rng = np.random.default_rng(0)
    sketch = sketches.create("sketch", 2, memory=128 * KIB)
    stream = [as_columns(rng.integers(2000, size=(2, 2**14))) for _ in range(20)]
    assert all(len(column.dictionary.hashes) for batch in stream for column in batch)
    tracemalloc.start()
    for batch in stream:
        sketch.update(batch)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 1.5 * 128 * KIB


def test_the_table_is_a_weighted_sample_with_the_heavy_cells_in_full():
    codes = zipf_pair()
    table = sketch_of(codes, memory=64 * KIB, batch=5000).table()
    assert not table.exact
    assert np.sum(table.counts / table.inclusion) == pytest.approx(40_000, rel=0.1)
    for marginal in table.marginals:
        assert np.sum(marginal.counts / marginal.inclusion) == pytest.approx(40_000, rel=0.05)
    assert (table.cells == -1).any()
    held = (table.cells >= 0).all(axis=1)
    cells = labelled_cells(
        type(table)(**{**vars(table), "cells": table.cells[held], "counts": table.counts[held]})
    )
    for cell, count in Counter(zip(*(map(str, column) for column in codes), strict=True)).most_common(20):
        assert cells[cell] == count


def test_heavy_values_keep_their_labels_first():
    rows = [(f"{value:0200}", None if value % 2 else "even") for value in range(400)]
    sketch = add_rows(sketches.create("sketch", 2, memory=16 * KIB), rows, 2 ** (np.arange(400) // 20))
    sketch = sketches.load(sketches.dump(sketch))
    many, few = sketch.table().marginals
    lost = np.array([label.startswith("#") for label in many.labels.to_pylist()])
    assert sketch.estimate().exact
    assert 40 < (~lost).sum() < 80
    assert many.counts[~lost].min() >= many.counts[lost].max()
    assert many.labels.filter(lost).to_pylist() == [f"#{key:016x}" for key in many.hashes[lost]]
    assert set(few.labels.to_pylist()) == {None, "even"}

    add_rows(sketch, rows[:1], np.array([2**30]))
    assert rows[0][0] in sketch.table().marginals[0].labels.to_pylist()


def test_a_label_larger_than_the_budget_shuts_out_no_other():
    sketch = add_rows(sketches.create("sketch", 2, memory=4 * KIB), [("x" * 10_000, "a")] * 9 + [("y", "b")])
    assert sketch.estimate().exact
    assert labelled_cells(sketch.table())["y", "b"] == 1


def test_other_figures_follow_the_exact_ones():
    codes = WORKLOADS["flights"].codes()
    sampled, exact = sketch_of(codes, memory=64 * KIB).estimate(), sketch_of(codes).estimate()
    assert exact.exact and not sampled.exact
    assert sampled.noise_floor == pytest.approx(exact.noise_floor, abs=0.01)
    assert sampled.mutual_information == pytest.approx(exact.mutual_information, abs=0.05)
    assert sampled.cramers_v == pytest.approx(exact.cramers_v, abs=0.05)
    assert sampled.p_value < 1e-9


def test_a_constant_column_beside_a_unique_one_is_independent():
    estimate = sketch_of([np.arange(20_000), np.zeros(20_000, int)], memory=4 * KIB).estimate()
    assert not estimate.exact
    assert (estimate.distance, estimate.upper, estimate.p_value, estimate.cramers_v) == (0, 0, 1, None)


@pytest.mark.parametrize("deleted", [10_000, 39_990, 50_000])
@pytest.mark.parametrize("memory", [4 * KIB, 32 * KIB])
def test_deleting_what_was_never_inserted_is_reported(deleted, memory):
    sketch = sketch_of(zipf_pair(), memory=memory)
    sketch.update(as_columns([column + 3 for column in zipf_pair(deleted, seed=1)]), np.full(deleted, -1))
    estimate = sketch.estimate()
    assert estimate.count == 40_000 - deleted
    assert "without a matching insert: at least" in estimate.warnings[0]
    if estimate.count > 0:
        assert 0 <= estimate.lower <= estimate.distance <= estimate.upper <= 1
        assert 0 <= estimate.noise_floor <= 1 and 0 <= estimate.p_value <= 1
    else:
        assert estimate.distance is None


@pytest.mark.parametrize("seed", range(10))
def test_deleting_nearly_everything_gives_a_wide_interval_or_none(seed):
    codes = zipf_pair(seed=seed)
    sketch = sketch_of(codes, memory=8 * KIB, seed=seed)
    sketch.update(as_columns([column[50:] for column in codes]), np.full(39_950, -1))
    estimate = sketch.estimate()
    assert not any("matching insert" in warning for warning in estimate.warnings)
    if estimate.distance is None:
        assert "Raise 'memory'" in estimate.warnings[0]
    else:
        assert estimate.lower <= true_distance([column[:50] for column in codes]) <= estimate.upper
