"""The columns that Evidently and popmon flag in each window of a file. It runs in their environment.

The file has a column `window`, and the rest is data. The output is {tool: {window: [column, ...]}}.
"""

import json
import sys
import warnings

import pandas as pd
import popmon
from evidently import DataDefinition, Dataset, Report
from evidently.metrics import ValueDrift
from popmon.config import Settings

REFERENCE_WINDOWS = 7


def evidently_flags(rows, numbers, categories):
    """Each column's default drift test, against the windows before."""
    flags, windows = {}, rows.window.unique().tolist()
    for at, window in enumerate(windows[1:], 1):
        current = rows[rows.window == window]
        reference = rows[rows.window.isin(windows[max(at - REFERENCE_WINDOWS, 0) : at])]
        # Evidently refuses a column with no value. One that has just become so counts as drifting.
        emptied = [name for name in numbers if current[name].isna().all() and reference[name].notna().any()]
        usable = [name for name in numbers if current[name].notna().any() and reference[name].notna().any()]
        definition = DataDefinition(numerical_columns=usable, categorical_columns=categories)
        names = [*usable, *categories]
        report = Report([ValueDrift(column=name) for name in names], include_tests=True)
        tests = report.run(*(Dataset.from_pandas(each[names], definition) for each in (current, reference)))
        results = tests.dict()["tests"]
        if len(results) != len(names) or any(each["status"] not in ("SUCCESS", "FAIL") for each in results):
            raise RuntimeError(results)
        failed = [each["metric_config"]["params"]["column"] for each in results if each["status"] == "FAIL"]
        flags[window] = emptied + failed
    return flags


def popmon_flags(rows, names):
    """Any red light on a column's own histogram, with a rolling reference."""
    windows = rows.window.unique().tolist()
    settings = Settings(time_axis="at", features=[f"at:{name}" for name in names], reference_type="rolling")
    settings.bin_specs = {"at": {"bin_width": 1, "bin_offset": 0}}
    numbered = rows[names].assign(at=rows.window.map({window: at for at, window in enumerate(windows)}))
    lights = popmon.df_stability_metrics(numbered, settings=settings)["traffic_lights"]
    red = {name: dict(zip(windows, (lights[name] == 2).any(axis=1), strict=True)) for name in names}
    return {window: [name for name in names if red[name][window]] for window in windows}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = pd.read_parquet(sys.argv[1])
    names = list(rows.columns.drop("window"))
    numbers = [name for name in names if pd.api.types.is_numeric_dtype(rows[name])]
    categories = [name for name in names if name not in numbers]
    # Both tools would drop a missing category, and so could not see a column go missing.
    rows[categories] = rows[categories].fillna("(missing)").astype(object)
    print(
        json.dumps(
            {"Evidently": evidently_flags(rows, numbers, categories), "popmon": popmon_flags(rows, names)}
        )
    )
