import dataclasses
import json

import numpy as np
import pandas as pd
import pytest

import jaxaffine as ja
from jaxaffine import cli
from jaxaffine.cli import book_sets
from reference.oracles import black

SET = ["--vol", 0.15, 0.25, "--spot", 100, "--rate", 0.03]
HEADER = "name,kind,quantity,strike,expiry,barrier,mark"


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """Runs the command on a book with these rows, and returns its error and what it printed."""
    monkeypatch.setattr(cli, "configure", lambda: None)
    monkeypatch.chdir(tmp_path)

    def run(rows, *arguments):
        (tmp_path / "book.csv").write_text("\n".join([HEADER, *rows]), "utf-8")
        with pytest.raises(SystemExit) as stopped:
            cli.main(["bounds", "book.csv", *map(str, arguments)])
        return stopped.value.code, capsys.readouterr().out

    return run


def test_json_csv_and_chart(run, tmp_path):
    rows = ["007,call,-10,100,2031-01-01,,12", "=cmd,call,4,100,1,,9"]
    files = ["--csv", "out.csv", "--plot", "out.svg"]
    code, printed = run(rows, *SET, "--date", "2030-01-01", "--json", *files)
    found = json.loads(printed, parse_constant=pytest.fail)
    low, high = black(100, 100, 1, np.array([0.15, 0.25]), 0.03)["call"]
    assert not code and found["marks_outside"] == [2] and found["book"]["exact"]
    assert [found["book"][end] for end in ("lower", "upper")] == pytest.approx(
        [-6 * high, -6 * low]
    )
    assert found["sum_of_trades"]["lower"] == pytest.approx(4 * low - 10 * high)
    assert (found["book"]["mark"], found["book"]["mark_lies"]) == (-84, "below")
    table = pd.read_csv("out.csv")
    assert table["name"].tolist() == ["'007", "'=cmd"]
    assert table["upper"].tolist() == pytest.approx([-10 * low, 4 * high])
    assert (tmp_path / "out.svg").stat().st_size


def test_a_long_book_does_not_flood_the_terminal(run):
    rows = [f"T{n},call,{n},100,1,,20" for n in range(1, 121)]
    short, whole = (run(rows, *SET, *more)[1] for more in ([], ["--all"]))
    assert short.count("\n") < 80 and "120 of 120" in short and "T120" in short
    assert whole.count("\n") > 240


@pytest.mark.slow
def test_a_history_gives_its_range_of_volatility_and_its_last_price(run):
    # Returns that alternate in sign have just these volatilities, at 261 days a year.
    vols = np.repeat([0.1, 0.3], 300)
    prices = 80 * np.exp(np.cumsum(vols * (-1) ** np.arange(600) / 261**0.5))
    dates = pd.bdate_range(end="2030-01-01", periods=600, name="date")
    pd.Series(prices, dates, name="close").to_csv("prices.csv")
    rows, arguments = ["A,put,1,80,2031-01-01"], ["--history", "prices.csv"]
    found = json.loads(run(rows, *arguments, "--json")[1])
    assert found["set"]["vol"] == pytest.approx([0.1, 0.3], rel=0.01)
    puts = black(prices[-1], 80, 1, np.array(found["set"]["vol"]))["put"]
    assert [found["book"]["lower"], found["book"]["upper"]] == pytest.approx(puts)
    assert "range of realised volatility" in run(rows, *arguments)[1]
    assert "95% confidence interval" in run(rows, *arguments, "--confidence", 0.95)[1]
    earlier = json.loads(run(rows, *arguments, "--date", dates[250].date(), "--json")[1])["set"]
    assert earlier["spot"] == pytest.approx(prices[250]) and earlier["vol"][1] < 0.11


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "one of --vol"),
        ([*SET, "--history", "x.csv"], "one of --vol"),
        (["--vol", 15, 25, "--spot", 100], "as decimals"),
        (["--vol", 0.25, 0.15, "--spot", 100], "lowest and then the highest"),
        (["--vol", 0.15, 0.25], "give --spot"),
        ([*SET, "--rate", 3], "4% is 0.04"),
        ([*SET, "--band", 0.9, 1.1], "only with --chain"),
        (["--chain", "x.csv", "--band", 0.15, 0.25], "around one"),
        ([*SET, "--csv", "book.csv"], "overwrite"),
        (["--history", "gone.csv"], "gone.csv"),
    ],
)
def test_bad_options_end_in_a_message(run, arguments, message):
    code, printed = run(["A,call,1,100,1"], *arguments)
    assert message in code and not printed


def test_bad_rows_stop_everything_and_get_a_line_each(run):
    code, printed = run(["A,call,1,100,1", "B,UOC,1,100,1,90", "C,swap,1,100,1"], *SET)
    assert [line[:8] for line in code.split("\n")[1:]] == ["  line 3", "  line 4"] and not printed


@pytest.mark.slow
def test_the_example_is_a_book_that_nets(run):
    header, *rows = run([], "--example")[1].splitlines()
    found = json.loads(run(rows, *SET, "--json")[1])
    whole, apart = (found[key]["upper"] - found[key]["lower"] for key in ("book", "sum_of_trades"))
    assert header == HEADER and found["book"]["exact"] and 0 < whole < apart / 2


@pytest.fixture
def chain(tmp_path):
    """Quotes 0.05 either side of their prices at a volatility of 20%."""
    rows = [
        [kind, strike, years, price - 0.05, price + 0.05]
        for years in (0.5, 1.0)
        for strike in range(85, 130, 5)
        for kind, price in black(100, strike, years, 0.2, 0.03).items()
        if kind in ("call", "put")
    ]
    quotes = pd.DataFrame(rows, columns=["type", "strike", "maturity", "bid", "ask"])
    quotes.assign(spot=100).to_csv(tmp_path / "chain.csv", index=False)
    return ["--chain", "chain.csv", "--instruments", 6]


@pytest.mark.slow
def test_listed_options_are_hedged_with_themselves(run, chain):
    rows = ["A,call,30,110,1", "B,put,-20,90,0.5"]
    found = json.loads(run(rows, *chain, "--json")[1])
    hedge = found["hedge"]
    middle = 30 * black(100, 110, 1, 0.2, 0.03)["call"] - 20 * black(100, 90, 0.5, 0.2, 0.03)["put"]
    assert [hedge["lower"], hedge["upper"]] == pytest.approx([middle - 2.5, middle + 2.5], abs=0.2)
    assert found["book"]["upper"] - found["book"]["lower"] > 50
    (call,) = (own for own in hedge["instruments"] if (own["strike"], own["maturity"]) == (110, 1))
    assert (call["holder"], call["writer"]) == pytest.approx((-30, 30), rel=0.02)
    assert hedge["holder_cost"] == pytest.approx(2.5 - middle, rel=0.03)
    assert "static hedge of the whole book" in run(rows, *chain)[1]


@pytest.mark.slow
def test_a_hedge_says_which_trades_it_leaves_out(run, chain):
    rows = ["A,UOC,10,100,0.5,120", "B,American put,1,100,1"]
    found = json.loads(run(rows, *chain, "--json")[1])
    hedge, book, put = found["hedge"], found["book"], found["trades"][1]
    assert hedge["lines"] == [2]
    assert book["lower"] + 1 < hedge["lower"] < hedge["upper"] < book["upper"] - 1
    assert hedge["upper"] - hedge["lower"] > put["upper"] - put["lower"]


@pytest.mark.slow
def test_quotes_that_no_model_fits_give_no_hedge(run, chain, monkeypatch):
    def too_high(quotes, band):
        fit = ja.calibrate_local_vol(quotes)
        curves = {"rate": fit.model.rate, "dividend": fit.model.dividend}
        return dataclasses.replace(fit, model=ja.LocalVol(fit.model.vol, band=(1.3, 1.5), **curves))

    monkeypatch.setattr(book_sets, "calibrate_local_vol", too_high)
    code, printed = run(["A,call,30,110,1", "B,put,-20,90,0.5"], *chain)
    assert not code and "cannot lose: +" in printed and "with the static hedge" not in printed
