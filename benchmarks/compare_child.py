"""Evidently's drift report on two files, as its guide has it. It runs in its own environment.

It prints the columns that it finds to have drifted, as JSON.
"""

import json
import sys
import warnings

import pandas as pd
from evidently import DataDefinition, Dataset, Report
from evidently.presets import DataDriftPreset

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    read = pd.read_csv if sys.argv[1].endswith(".csv") else pd.read_parquet
    reference, current = (read(path).drop(columns="t", errors="ignore") for path in sys.argv[1:])
    numbers = [name for name in reference if pd.api.types.is_numeric_dtype(reference[name])]
    labels = [name for name in reference if name not in numbers]
    # With the types given, it need not work them out.
    definition = DataDefinition(numerical_columns=numbers, categorical_columns=labels)
    report = Report([DataDriftPreset()], include_tests=True)
    tests = report.run(*(Dataset.from_pandas(each, definition) for each in (current, reference))).dict()[
        "tests"
    ]
    failed = [each["metric_config"]["params"].get("column") for each in tests if each["status"] == "FAIL"]
    print(json.dumps([name for name in failed if name]))
