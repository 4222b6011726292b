"""Publishers' own files, which the project may not pass on. docs/data.md lists them."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxaffine.data import read_curve, read_life_table, read_option_chain, read_series

FOLDER = Path(os.environ.get("JAXAFFINE_DATA", ""))
pytestmark = pytest.mark.skipif(
    "JAXAFFINE_DATA" not in os.environ, reason="JAXAFFINE_DATA names no folder of real files"
)

# For each file: the column to ask for, and what pandas has to be told to read it.
SERIES = {
    "prices_fred_brent_2020_2024": (None, {}),
    "prices_fred_wti_2020_2024": (None, {}),
    "prices_fred_jetfuel_2020_2024": (None, {}),
    "rates_fred_DTB3_old_layout": (None, {}),
    "rates_fred_DGS3MO_new_layout": (None, {}),
    "rates_fred_TB3MS_resaved_dayfirst": (None, {"date_format": "%d-%m-%Y"}),
    "rates_fed_H15_cmt_multiheader": ("3-month", {"skiprows": 5, "usecols": [0, 2]}),
    "rates_ecb_policy_rates_daily": ("deposit", {"usecols": [0, 2]}),
    "rates_boe_sonia": (None, {"date_format": "%d %b %y"}),
    "rates_bundesbank_svensson_beta1": (None, {"sep": ";", "decimal": ",", "skiprows": 8}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SERIES)
def test_series_agree_with_pandas_told_the_layout(name):
    (column, layout), path = SERIES[name], FOLDER / f"{name}.csv"
    frame = pd.read_csv(path, index_col=0, parse_dates=True, na_values=[".", "ND"], **layout)
    expected, series = frame.iloc[:, 0].dropna().sort_index(), read_series(path, column)
    np.testing.assert_allclose(series, expected, rtol=1e-14)
    assert series.index.tolist() == expected.index.tolist()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["curve_treasury_2023", "curve_treasury_2024_2025_resaved", "rates_fed_H15_cmt_multiheader"],
)
def test_curves_price_their_own_bonds_at_par(name):
    curve = read_curve(FOLDER / f"{name}.csv")
    knots, logs = [0, *curve["maturity"]], [0, *np.log(curve["discount_factor"])]
    assert knots[1] == 1 / 12 and knots[-1] == 30 and curve["zero_yield"].between(0.03, 0.06).all()
    for bond in curve.query("maturity >= 0.5").itertuples():
        discounts = np.exp(np.interp(np.arange(1, 2 * bond.maturity + 1) / 2, knots, logs))
        assert bond.quoted_yield / 2 * discounts.sum() + discounts[-1] == pytest.approx(1)


@pytest.mark.slow
def test_the_ssa_intensities_give_its_printed_annuity():
    path = FOLDER / "mortality_ssa_PerLifeTables_M_Hist_TR2020.csv"
    printed = pd.read_csv(path, skiprows=4).query("Year == 2017 and x == 65")["a(x)"].item()
    intensities = read_life_table(path, year=2017).query("age >= 65")["intensity"]
    annuity = 1 + np.exp(-np.cumsum(intensities + np.log(1.023))).sum()
    assert annuity == pytest.approx(printed, abs=2e-4)


def test_the_hmd_table_agrees_with_pandas_told_the_layout():
    path = FOLDER / "mortality_hmd_korea_Mx_1x1.txt"
    expected = pd.read_csv(path, skiprows=2, sep=r"\s+", na_values=".")["Male"].dropna()
    np.testing.assert_allclose(read_life_table(path, "male")["intensity"], expected, rtol=1e-14)


def test_the_synthetic_chain_gives_the_market_that_made_it():
    chain = read_option_chain(FOLDER / "options_synthetic_cboe_layout.csv")
    years = chain["maturity"]
    np.testing.assert_allclose(chain["forward"], 5000 * np.exp((0.04 - 0.013) * years), rtol=1e-6)
    np.testing.assert_allclose(chain["discount_factor"], np.exp(-0.04 * years), rtol=1e-5)
    assert set(chain.attrs["dropped"]) == {"expired", "no quote", "zero bid", "bid above ask"}
