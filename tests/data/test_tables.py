"""Curves, life tables and option chains, on made-up numbers in the publishers' layouts."""

import itertools

import numpy as np
import pandas as pd
import pytest

from jaxaffine.data import DataError, read_curve, read_life_table, read_option_chain


@pytest.fixture
def saved(tmp_path):
    def saved(*lines):
        (tmp_path / "table.csv").write_text("\n".join(lines))
        return tmp_path / "table.csv"

    return saved


def test_par_yields_give_back_the_discount_factors_that_made_them(saved):
    def discount(time):
        # Forward rates of 5% to one year, 3% to five, and 4% after.
        return np.exp(-np.interp(time, [0, 1, 5, 10], [0, 0.05, 0.17, 0.37]))

    def par(maturity):
        dates = np.arange(maturity, 0, -0.5)
        return 100 * (1 - discount(maturity)) / (np.minimum(dates, 0.5) @ discount(dates))

    maturities = np.array([0.125, 0.5, 1, 5, 10])
    path = saved(
        "Date,1.5 Mo,6 Mo,1 Yr,5 Yr,10 Yr,30 Yr",
        "7/16/2025," + ",".join(str(par(maturity)) for maturity in maturities) + ",",
        "7/15/2025,4,4,4,4,4,4",
    )
    curve = read_curve(path)
    np.testing.assert_allclose(curve["maturity"], maturities)
    np.testing.assert_allclose(curve["discount_factor"], discount(maturities), rtol=1e-12)
    assert curve.attrs["dropped"] == {"maturity without a yield": 1}
    assert read_curve(path, "2025-07-15")["discount_factor"].iloc[-1] == pytest.approx(1.02**-60)
    assert read_curve(path, "2025-07-15", yields="zero")["zero_yield"].tolist() == [0.04] * 6
    with pytest.raises(DataError, match="date='2025-07-16'"):
        read_curve(path, "2025-07-20")
    with pytest.raises(DataError, match="not a yield curve"):
        read_curve(saved("Date,Price", "2024-01-02,3"))


def test_a_social_security_table(saved):
    title = ["Life table functions at 2.3 percent interest", "Males", ",,,o,,.."]
    rows = ["2000,64,0.02,80000,900", "2000,65,0.03,78400,800", "2001,65,0.025,78000,700"]
    path = saved(*title, "Year,x,q(x),l(x),M(x)", *rows, "Total,,0.075,236400,2400")
    table = read_life_table(path)
    assert table["cohort"].tolist() == [1936, 1935, 1936]
    np.testing.assert_allclose(np.exp(-table["intensity"]), [0.98, 0.97, 0.975])
    assert read_life_table(path, year=2001)["death_probability"].tolist() == [0.025]
    with pytest.raises(DataError, match="from 2000 to 2001"):
        read_life_table(path, year=1990)


def test_a_human_mortality_database_table(saved):
    path = saved(
        "Nowhere, Death rates (period 1x1), \tLast modified: 01 Jan 2024;  Methods Protocol: v6",
        "",
        "  Year      Age      Female        Male       Total",
        "  2003      108    0.610000    0.710000    0.650000",
        "  2003      109    0.700000           .    0.700000",
        "  2003      110+   1.200000    1.400000    1.300000",
    )
    assert read_life_table(path)["intensity"].tolist() == [0.65, 0.7, 1.3]
    men = read_life_table(path, "male")
    assert men["age"].tolist() == [108, 110] and men.attrs["dropped"] == {"no value": 1}


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["Age,qx", "60,0.01", "61,0.02"], "year="),
        (["Year,Age,qx", "2000,60,11", "2000,61,12"], "per thousand"),
        (["Year,Age,mx", *(f"2000,{age},0.01" for age in range(0, 30, 5))], "single ages"),
        (["Year,Age,Female,Male", "2000,60,0.01,0.02"], "column='Female' or column='Male'"),
    ],
)
def test_doubtful_life_tables_are_refused(saved, lines, message):
    with pytest.raises(DataError, match=message):
        read_life_table(saved(*lines))


TODAY = pd.Timestamp("2019-05-13")


def quotes():
    """Prices that obey put-call parity at a spot of 100, a rate of 4% and a dividend of 1%."""
    rows = []
    for days, strike, kind in itertools.product([60, 200], [90, 95, 100, 105, 110], "CP"):
        expiry, years = TODAY + pd.Timedelta(days=days), days / 365
        gain = (100 * np.exp(0.03 * years) - strike) * (1 if kind == "C" else -1)
        mid = np.exp(-0.04 * years) * (gain + np.hypot(gain, 8)) / 2
        symbol = f"ABC{expiry:%y%m%d}{kind}{strike * 1000:08d}"
        rows.append((symbol, expiry, kind, strike, round(mid - 0.05, 7), round(mid + 0.05, 7)))
    return pd.DataFrame(rows, columns=["symbol", "expiry", "type", "strike", "bid", "ask"])


def cboe(title, date_format, volume):
    side = f"Last Sale,Bid,Ask,{volume}"
    lines = [*title, f"Expiration Date,Calls,{side},Strike,Puts,{side}"]
    for call, put in zip(quotes()[::2].itertuples(), quotes()[1::2].itertuples(), strict=True):
        left, right = (f"{each.symbol},0,{each.bid},{each.ask},7" for each in (call, put))
        lines.append(f"{call.expiry:{date_format}},{left},{call.strike},{right}")
    return lines


NEW_TITLE = ["", "ABC INDEX,Last: 100.00,Change: 1", '"Date: May 13, 2019 at 6:01 PM EDT",Bid: 99']
OLD_TITLE = ["ABC (INDEX),100.00,+1.5,", "May 13 2019 @ 04:47 ET,Bid,99,Ask,101"]
YFINANCE = quotes()[["symbol", "strike", "bid", "ask"]].rename(columns={"symbol": "contractSymbol"})
LAYOUTS = {
    "cboe": (cboe(NEW_TITLE, "%a %b %d %Y", "Volume"), {}),
    "older cboe": (cboe(OLD_TITLE, "%m/%d/%Y", "Vol"), {}),
    "yfinance": (YFINANCE.to_csv().splitlines(), {"date": "2019-05-13"}),
    "plain with a total": (
        [*quotes().drop(columns="symbol").to_csv(index=False).splitlines(), "Total,,2000,95,97"],
        {"date": TODAY},
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_quotes_and_their_forwards(saved, layout):
    lines, options = LAYOUTS[layout]
    chain = read_option_chain(saved(*lines), **options)
    np.testing.assert_allclose(chain[["strike", "bid", "ask"]], quotes()[["strike", "bid", "ask"]])
    assert chain["kind"].tolist() == ["call", "put"] * 10
    np.testing.assert_allclose(chain["maturity"], np.repeat([60, 200], 10) / 365)
    np.testing.assert_allclose(chain["forward"], 100 * np.exp(0.03 * chain["maturity"]))
    np.testing.assert_allclose(chain["discount_factor"], np.exp(-0.04 * chain["maturity"]))
    assert chain.attrs["spot"] == pytest.approx(100)


def test_bad_quotes_are_counted_and_a_stale_one_leaves_the_forward_alone():
    frame = quotes()
    frame.loc[[0, 10, 18], "bid"] = [0, np.nan, 50]
    frame.loc[4, ["bid", "ask"]] += 2
    expired = quotes()[:1].assign(symbol="ABC190510C00090000")
    chain = read_option_chain(pd.concat([frame, expired]), date=TODAY)
    assert chain.attrs["dropped"] == {
        "expired": 1,
        "no quote": 1,
        "zero bid": 1,
        "bid above ask": 1,
    }
    np.testing.assert_allclose(chain["forward"], 100 * np.exp(0.03 * chain["maturity"]))


def test_a_chain_asks_for_what_it_lacks():
    with pytest.raises(DataError, match="date="):
        read_option_chain(YFINANCE)
    with pytest.raises(DataError, match="rate="):
        read_option_chain(YFINANCE[::2], date=TODAY)
    calls = read_option_chain(YFINANCE[::2], date=TODAY, spot=100, rate=0.04, dividend=0.01)
    np.testing.assert_allclose(calls["forward"], 100 * np.exp(0.03 * calls["maturity"]))
