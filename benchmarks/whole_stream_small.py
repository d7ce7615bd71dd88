"""The data sets of benchmarks/whole_stream.py that have only some hundreds of records a window.

Those in `SMALL` may be tuned on. Never choose a constant by those in `HELD_OUT`: they are the test.

bird_strikes  Aircraft that struck wildlife, 1990 to 1999, from the US FAA, in R's openintro
covid_tests   Tests at the Children's Hospital of Philadelphia in 2020, de-identified, in R's medicaldata
hotel_stays   A resort hotel's bookings, by Antonio, de Almeida and Nunes, in R's modeldata
pizzas        A year of sales, made up by the authors of R's gt
police_force  The Minneapolis Police Department's uses of force, 2016 to 2021, in R's openintro
storms        Atlantic storms every six hours, from NOAA's HURDAT2, in R's dplyr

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


def pizzas():
    rows = rdataset("gt/pizzaplace")
    return columns(rows.assign(t=pd.to_datetime(rows.date + " " + rows.time)), "name size type price")


def police_force():
    rows = rdataset("openintro/mn_police_use_of_force")
    return columns(
        rows.assign(t=pd.to_datetime(rows.response_datetime, format="mixed")),
        "problem is_911_call primary_offense subject_injury force_type force_type_action race sex age "
        "type_resistance precinct neighborhood",
    )


def storms():
    rows = rdataset("dplyr/storms")
    time = pd.to_datetime(rows[["year", "month", "day", "hour"]])
    return columns(rows.assign(t=time), "lat long status category wind pressure")


def tweets():
    return columns(real_data.tweets(), "source retweet_count favorite_count is_retweet link part")


def weather():
    names = "origin temp dewp humid wind_dir wind_speed wind_gust precip pressure visib"
    return columns(real_data.weather(), names)


SMALL = {
    bird_strikes: "56d",
    covid_tests: "2d",
    hotel_stays: "8d",
    pets: "7d",
    ratings: "56d",
    rodents: "91d",
}
HELD_OUT = {pizzas: "3d", police_force: "42d", storms: "365d", tweets: "56d", weather: "4d"}
