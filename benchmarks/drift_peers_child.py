"""Evidently's and popmon's verdicts on the windows in a file. It runs in their environment."""

import json
import sys
import warnings

import numpy as np
import pandas as pd
import popmon
from evidently.legacy.pipeline.column_mapping import ColumnMapping
from evidently.legacy.test_suite import TestSuite
from evidently.legacy.tests import TestCorrelationChanges
from popmon.config import Settings


def evidently_fires(before, after):
    suite = TestSuite([TestCorrelationChanges(method="cramer_v")])
    mapping = ColumnMapping(categorical_features=["a", "b"])
    suite.run(reference_data=before, current_data=after, column_mapping=mapping)
    (test,) = suite.as_dict()["tests"]
    if test["status"] not in ("SUCCESS", "FAIL"):
        raise RuntimeError(test["description"])
    return test["status"] == "FAIL"


def popmon_fires(windows):
    """For each window, whether it has any red light on the joint histogram, and whether phi_K's is red."""
    records = pd.concat([window.assign(t=at) for at, window in enumerate(windows)])
    settings = Settings(time_axis="t", features=["t:a:b"], reference_type="rolling")
    settings.bin_specs = {"t": {"bin_width": 1, "bin_offset": 0}}
    lights = popmon.df_stability_metrics(records, settings=settings)["traffic_lights"]["a:b"]
    red = lights == 2
    return list(zip(red.any(axis=1).tolist(), red.filter(like="phik").any(axis=1).tolist(), strict=True))


def frame(rows):
    labels = np.array([f"v{value}" for value in range(rows.max() + 1)], object)
    return pd.DataFrame(labels[rows], columns=["a", "b"])


def verdicts(tables, known):
    """For each table of counts: Evidently, popmon, and its phi_K. `known` spares Evidently repeated pairs."""
    windows = [frame(np.repeat(np.argwhere(table), table[table > 0], axis=0)) for table in tables]
    evidently = [False]
    for at in range(1, len(tables)):
        if (pair := tables[at - 1 : at + 1].tobytes()) not in known:
            known[pair] = evidently_fires(*windows[at - 1 : at + 1])
        evidently.append(known[pair])
    return [[first, *others] for first, others in zip(evidently, popmon_fires(windows), strict=True)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    known = {}
    print(json.dumps([verdicts(run, known) for run in np.load(sys.argv[1])]))
