import math
from fractions import Fraction

import numpy as np
import pytest

from indep_agent.data.bins import bin_by_edges, bin_by_log, bin_by_width


def test_a_bin_holds_its_lower_edge():
    column = bin_by_edges(np.array([-np.inf, -1, 0, 14.9, 15, 60.5, np.inf, np.nan]), [0, 15, 60.5])
    assert column.to_list() == ["< 0", "< 0", "[0, 15)", "[0, 15)", "[15, 60.5)", ">= 60.5", ">= 60.5", None]


def test_no_edges_make_one_bin():
    assert bin_by_edges(np.array([1, np.nan]), []).to_list() == ["any number", None]


@pytest.mark.parametrize("width", ["0.1", "0.05", "2.5", "10"])
def test_widths_agree_with_exact_arithmetic(width):
    numbers = [Fraction(hundredths, 100) for hundredths in range(-3000, 3000)]
    labels = bin_by_width(np.array(numbers, float), float(width)).to_list()
    lows = [math.floor(number / Fraction(width)) * Fraction(width) for number in numbers]
    assert labels == [f"[{float(low):g}, {float(low + Fraction(width)):g})" for low in lows]


def test_numbers_without_bounds_have_bins_of_their_own():
    numbers = np.array([np.inf, -np.inf, np.nan])
    assert (
        bin_by_width(numbers, 1).to_list()
        == bin_by_log(numbers, 2).to_list()
        == ["Infinity", "-Infinity", None]
    )


def test_a_log_scale_covers_zero_and_both_signs():
    labels = bin_by_log(np.array([1000, 999, 1, 0.001, 0, -0.0, -10, -99]), 10).to_list()
    assert labels == [
        "[1000, 10000)",
        "[100, 1000)",
        "[1, 10)",
        "[0.001, 0.01)",
        "0",
        "0",
        *["(-100, -10]"] * 2,
    ]


def test_the_ends_of_the_float_range_keep_their_sign():
    labels = bin_by_log(np.array([5e-324, -5e-324, 1.7e308]), 2).to_list()
    assert [label[0] for label in labels] == ["[", "(", "["]
