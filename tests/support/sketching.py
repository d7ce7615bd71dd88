"""Short ways to build sketches in tests."""

from indep_agent import sketches
from indep_agent.data.columns import Column
from tests.support.workloads import as_columns, batches


def sketch_of(codes, *, name="sketch", memory=None, seed=0, weights=None, batch=None):
    """From columns of small whole numbers."""
    sketch = sketches.create(name, len(codes), memory=memory, seed=seed)
    batch = batch or len(codes[0])
    for index, columns in enumerate(batches(as_columns(codes), batch)):
        sketch.update(columns, None if weights is None else weights[index * batch : (index + 1) * batch])
    return sketch


def add_rows(sketch, rows, weights=None):
    """From tuples of labels."""
    sketch.update([Column.of_labels(labels) for labels in zip(*rows, strict=True)], weights)
    return sketch


def labelled_cells(table):
    labels = [marginal.labels.to_pylist() for marginal in table.marginals]
    return {
        tuple(names[position] for names, position in zip(labels, cell, strict=True)): count
        for cell, count in zip(table.cells.tolist(), table.counts.tolist(), strict=True)
    }
