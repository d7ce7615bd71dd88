"""The held-out data of benchmarks/whole_stream.py. Never choose a constant by these: they are its test.

bird_strikes  Aircraft that struck wildlife, 1990 to 1999, from the US FAA, in R's openintro
covid_tests   Tests at the Children's Hospital of Philadelphia in 2020, de-identified, in R's medicaldata
hotel_stays   A resort hotel's bookings, by Antonio, de Almeida and Nunes, in R's modeldata

tests/support/real_data.py credits the others.
"""

import pandas as pd

from tests.support import real_data
from tests.support.real_data import rdataset


def columns(rows, names):
    return rows[["t", *names.split()]]


def bird_strikes():
    rows = rdataset("openintro/birds")
    return columns(
        rows.assign(t=pd.to_datetime(rows.date, format="mixed")),
        "operator atype phase_of_flt ac_mass num_engs time_of_day state height speed effect sky species",
    )


def covid_tests():
    """The data gives only the day, counted from the start of the pandemic."""
    rows = rdataset("medicaldata/covid_testing")
    return columns(
        rows.assign(t=pd.Timestamp("2020-03-01") + pd.to_timedelta(rows.pan_day, unit="D")),
        "gender clinic_name result demo_group age drive_thru_ind orderset payor_group patient_class "
        "col_rec_tat rec_ver_tat",
    )


def hotel_stays():
    rows = rdataset("modeldata/hotel_rates")
    return columns(
        rows.assign(t=pd.to_datetime(rows.arrival_date)),
        "avg_price_per_room lead_time adults meal country market_segment distribution_channel "
        "reserved_room_type assigned_room_type agent customer_type",
    )


def pets():
    return columns(real_data.pets(), "animal_name species primary_breed secondary_breed zip_code")


def ratings():
    return columns(real_data.ratings(), "title year genres genre rating")


def rodents():
    return columns(real_data.rodents(), "plot_id species_id sex hindfoot_length weight genus taxa plot_type")


HELD_OUT = {
    bird_strikes: "56d",
    covid_tests: "2d",
    hotel_stays: "8d",
    pets: "7d",
    ratings: "56d",
    rodents: "91d",
}
