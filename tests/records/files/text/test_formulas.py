"""Workbooks whose formulas no spreadsheet program has calculated."""

import io
import re
import zipfile

import pytest

from indep_agent.errors import InputError
from tests.support.files import columns_of, read_rows, workbook, zipped
from tests.support.messages import topology_of

BOOK = workbook(S=[["a", "b", "c"], ["x", "p", 1], ["y", "=LOWER(B2)", 2]])


def saved_as(attributes, value, *, calculated):
    """The workbook, with what a program may save beside the formula."""
    with zipfile.ZipFile(io.BytesIO(BOOK)) as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    cell = f'<c r="B3"{attributes}><f>LOWER(B2)</f>{value}</c>'
    members = {name: re.sub('<c r="B3">.*?</c>', cell, text) for name, text in members.items()}
    return zipped(
        {
            name: text.replace('fullCalcOnLoad="1"', "") if calculated else text
            for name, text in members.items()
        }
    )


@pytest.mark.parametrize(
    "content",
    [BOOK, saved_as("", "", calculated=True), saved_as("", "<v>0</v>", calculated=False)],
    ids=["openpyxl", "no value at all", "XlsxWriter's 0"],
)
def test_a_formula_with_no_saved_value_stops_the_run_only_if_it_is_read(save, content):
    with pytest.raises(InputError, match="row 3: 'b' is a formula with no saved value"):
        read_rows(save(content))
    assert read_rows(save(content), topology_of(["a", "c"])) == ([("x", "1"), ("y", "2")], [])
    assert columns_of(save(content))["b"] == ["p", None]


@pytest.mark.parametrize(
    ("attributes", "value", "label"),
    [(' t="str"', "<v>p</v>", "p"), (' t="str"', "<v></v>", None), ("", "<v>0</v>", "0")],
)
def test_a_saved_value_is_read(save, attributes, value, label):
    assert read_rows(save(saved_as(attributes, value, calculated=True)))[0] == [("x", "p"), ("y", label)]
