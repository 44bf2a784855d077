"""Times are read whole, or refused."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from streamnngp import InputError
from streamnngp.readers.files.origins import Labelled


@pytest.fixture
def when(track, read):
    def when(number, units, calendar=None, through_xarray=False, **options):
        attrs = {"units": units} | ({"calendar": calendar} if calendar else {})
        path = track([1.0], time=([float(number)], attrs))
        source = Labelled(xr.load_dataset(path)) if through_xarray else path
        return pd.Timestamp(read(source, time="time", **options).time[0], unit="s")

    return when


@pytest.mark.parametrize(
    ("epoch", "expected"),
    [
        ("1-1-1970", "1970-01-01"),
        ("25/12/2000 06:00", "2000-12-25T06"),
        ("12/25/2000", "2000-12-25"),
        ("2.1.2000", "2000-01-02"),
        ("2021-03-04 12", "2021-03-04T12"),
        ("2021-03-04T1230Z", "2021-03-04T12:30"),
        ("2021-03-04_01:02:03", "2021-03-04T01:02:03"),
        ("1992-10-8 15:15:42.5 -6:00", "1992-10-08T21:15:42.5"),
        ("1989-12-31 18:00:00 -6", "1990-01-01"),
        ("1990-01-01 12:00:00 530", "1990-01-01T06:30"),
        ("1993-1-1 00:00:00.0 0", "1993-01-01"),
        ("1990-01-01 00:00:00 UTC+2", "1989-12-31T22"),
        ("19900102", "1990-01-02"),
        ("02-Jan-1990 03:00", "1990-01-02T03"),
        ("January 2, 1990", "1990-01-02"),
    ],
)
def test_epochs(when, epoch, expected):
    assert when(0, f"hours since {epoch}") == pd.Timestamp(expected)


@pytest.mark.parametrize(
    "epoch", ["1990-01-01 00:00 EST", "1990-01-01 noon", "1990-02-30", "1-1-70", "0-1-1", "launch"]
)
def test_an_epoch_that_is_not_wholly_understood(when, epoch):
    with pytest.raises(InputError, match="no date that is wholly understood"):
        when(0, f"days since {epoch}")


def test_an_ambiguous_epoch_needs_the_order(when):
    with pytest.raises(InputError, match="--date-order"):
        when(0, "days since 01/02/2000")
    assert when(0, "days since 01/02/2000", date_order="mdy") == pd.Timestamp("2000-01-02")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("through_xarray", [False, True])
@pytest.mark.parametrize(
    ("number", "units", "calendar"),
    [
        (7300.5, "days since 1980-01-06", "julian"),
        (2451545, "days since -4713-01-01 12:00:00", "julian"),
        (730121.5, "days since 1-1-1 00:00:0.0", "standard"),
        (730119.5, "days since 0001-01-01", "proleptic_gregorian"),
    ],
)
def test_calendars(when, number, units, calendar, through_xarray):
    assert when(number, units, calendar, through_xarray) == pd.Timestamp("2000-01-01T12")


@pytest.mark.parametrize("through_xarray", [False, True])
@pytest.mark.parametrize("calendar", ["360_day", "noleap", "all_leap"])
def test_model_calendars_are_refused(when, calendar, through_xarray):
    with pytest.raises(InputError, match="dates are not real"):
        when(3, "days since 2000-01-01", calendar, through_xarray)


def test_dates_as_digits(when, read, text_file):
    assert when(20000102.25, "day as %Y%m%d.%f") == pd.Timestamp("2000-01-02T06")
    assert when(2000060, "YYYYDDD") == pd.Timestamp("2000-02-29")
    for title, cell in (
        ("mm/dd/yyyy", "02/01/2005"),
        ("dd/mm/yy", "01/02/05"),
        ("yymmdd", "50201"),
    ):
        path = text_file(f"x,y,v,date ({title}),clock (hhmm)\n0,0,1,{cell},130\n")
        found = read(path, time="date+clock").time.astype("datetime64[s]")
        assert found == np.datetime64("2005-02-01T01:30")
