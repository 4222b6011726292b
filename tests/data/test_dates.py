"""Dates in other languages and other counts, and what a spreadsheet leaves in a file."""

import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from babel.dates import format_date

from jaxaffine.data import DataError, read_series
from jaxaffine.data.cells import load_cells

DAYS = pd.date_range("2023-01-17", periods=14, freq="29D")


def history(saved, dates, **options):
    return read_series(saved("date;price", *(f"{date};7" for date in dates)), **options)


@pytest.mark.parametrize(
    "locale", ["de", "fr", "es", "pt", "ru", "pl", "hr", "tr", "fi", "el", "hu", "ja", "ko"]
)
def test_months_and_weekdays_in_other_languages(saved, locale):
    for width in "full", "long", "d MMM y":
        if width != "d MMM y" or locale not in ("ja", "ko"):
            series = history(saved, (format_date(day, width, locale=locale) for day in DAYS))
            assert series.index.tolist() == DAYS.tolist()


@pytest.mark.parametrize(
    ("written", "day"),
    [
        ("Tue Nov 05 10:15:00 EST 2024", "2024-11-05"),
        ("Tue Nov 05 2024 00:00:00 GMT+0100 (Central European Standard Time)", "2024-11-05"),
        ("mar. 5 nov. 2024", "2024-11-05"),
        ("5. Mrz 24", "2024-03-05"),
        ("Sept 3rd, 2024", "2024-09-03"),
    ],
)
def test_every_word_of_a_date_counts(saved, written, day):
    assert history(saved, [written]).attrs["first"] == day


@pytest.mark.parametrize("written", ["5 Blorp 2024", "Blorp 5, 2024", "Market 2024", "24年11月5日"])
def test_a_word_that_is_not_understood_is_never_dropped(saved, written):
    with pytest.raises(DataError, match=f"line 3: {re.escape(repr(written))} is not a date"):
        history(saved, ["2024-01-02", written, "2024-01-04"])


def test_a_month_that_two_languages_share_needs_another_date(saved):
    with pytest.raises(DataError, match="depends on the language"):
        history(saved, ["5 listopada 2024"])
    assert history(saved, ["5 listopada 2024", "2 grudnia 2024"]).attrs["first"] == "2024-11-05"
    assert history(saved, ["5 listopada 2024", "2 prosinca 2024"]).attrs["first"] == "2024-10-05"


def test_another_column_settles_the_order_of_day_and_month(saved):
    rows = ["01/02/2024,paid 1,5", "03/04/2024,paid 2,6", "05/06/2024,paid 3,7"]
    for due, first in ("28/06/2024", "2024-02-01"), ("06/28/2024", "2024-01-02"):
        path = saved("date,note,price,due", *(f"{row},{due}" for row in rows))
        assert read_series(path).attrs["first"] == first


def test_a_workbook_that_counts_from_1904(workbook):
    def from_1904(book):
        book.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904

    for dates in (DAYS - pd.Timestamp("1904-01-01")).days, DAYS.to_pydatetime():
        path = workbook({"Sheet": [["date", "price"], *([day, 7] for day in dates)]}, from_1904)
        assert read_series(path).index.tolist() == DAYS.tolist()


@pytest.mark.slow
@pytest.mark.parametrize("frequency", ["B", "D", "MS"])
@pytest.mark.parametrize(
    ("zone", "time"),
    [
        *((zone, "00:00") for zone in ("Europe/London", "Europe/Paris", "Europe/Moscow")),
        *((zone, "00:00") for zone in ("Asia/Kolkata", "Pacific/Auckland", "America/Chicago")),
        *(("America/New_York", time) for time in ("09:30", "16:00")),
        ("UTC", "12:00"),
    ],
)
def test_unix_times_land_on_their_local_day(saved, zone, time, frequency):
    days = pd.date_range("2023-01-01", "2023-12-31", freq=frequency)
    moments = (days + pd.Timedelta(f"{time}:00")).tz_localize(zone).tz_convert("UTC")
    seconds = np.array([int(moment.timestamp()) for moment in moments])
    for written in seconds, 1000 * seconds, moments.strftime("%Y-%m-%dT%H:%M:%S.000Z"):
        assert history(saved, written).index.tolist() == days.tolist()


def test_formatted_empty_cells_are_not_read(workbook, saved):
    def bold_far_away(book):
        for row in *range(1, 16), 1_000_000:
            book["Sheet"].cell(row, 16_384).font = openpyxl.styles.Font(bold=True)

    rows = [["date", None, "price"], *([day, None, 7] for day in DAYS.to_pydatetime())]
    text = saved("date,,price" + 16_000 * ",", *(f"{day:%F},,7" + 16_000 * "," for day in DAYS))
    for path in workbook({"Sheet": rows}, bold_far_away), text:
        assert read_series(path, "price").index.tolist() == DAYS.tolist()
        cells = load_cells(path, None, print)
        assert max(map(len, cells.rows)) < 100 and cells.lines == list(range(1, 16))


def test_a_name_holds_no_control_character(saved):
    series = read_series(saved("date,a\x1b[2Jb\x9b\u202ec", "2024-01-02,7"))
    assert series.name == "a\ufffd[2Jb\ufffd\ufffdc"
