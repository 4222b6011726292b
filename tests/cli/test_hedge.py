import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxaffine as ja
from jaxaffine import data
from reference import gaussian, oracles

CALL = ["--call", "2.25", "--maturity", "1", "--rate", "0.04"]


@pytest.fixture
def run(capsys, monkeypatch):
    from jaxaffine import cli

    # The command's own cache would outlive the test.
    monkeypatch.setattr(cli, "configure", lambda: None)

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            cli.main([str(argument) for argument in arguments])
        return stopped.value.code, capsys.readouterr().out

    return run


@pytest.fixture
def files(tmp_path):
    shocks = np.random.default_rng(0).normal(size=(800, 2)) @ [[0.02, 0.015], [0, 0.012]]
    prices = pd.DataFrame(
        [70, 2.2] * np.exp(np.cumsum(shocks + 5e-4, axis=0)),
        pd.bdate_range("2020-01-01", periods=800),
        ["oil [red]", "fuel $x^$"],
    )
    for name, column in zip(("oil", "fuel"), prices, strict=True):
        prices[column].to_csv(tmp_path / f"{name}.csv", index_label="date")
    return tmp_path / "oil.csv", tmp_path / "fuel.csv"


def assert_closed_form(printed):
    found = json.loads(printed)
    market = {name: found["market"][name] for name in ("drifts", "vols", "corr", "k", "state")}
    bid, ask = (
        oracles.untraded_call(**market, rate=0.04, strike=2.25, maturity=1, side=s) for s in (-1, 1)
    )
    np.testing.assert_allclose([found["lower"], found["upper"]], [bid[0], ask[0]], 0, 1e-4 * ask[0])
    terms = [found["hedge"][name] for name in ("delta", "correlation", "confidence", "total")]
    np.testing.assert_allclose(terms, [0, ask[1], ask[2], ask[1] + ask[2]], 3e-4, 1e-10)


@pytest.mark.slow
def test_json_agrees_with_the_closed_form_for_the_market_that_it_prints(run, files):
    code, printed = run("hedge", *files, *CALL, "--json")
    assert code == 0
    assert_closed_form(printed)


@pytest.mark.slow
@pytest.mark.skipif("JAXAFFINE_DATA" not in os.environ, reason="JAXAFFINE_DATA names no folder")
def test_real_prices(run):
    brent, wti, fuel = (
        Path(os.environ["JAXAFFINE_DATA"]) / f"prices_fred_{n}_2020_2024.csv"
        for n in ("brent", "wti", "jetfuel")
    )
    assert_closed_form(run("hedge", brent, fuel, *CALL, "--json")[1])
    basis = *CALL, "--model", "basis", "--start", "2021-01-01", "--json"
    for traded in ([brent], [brent, wti]):
        found = json.loads(run("hedge", *traded, fuel, *basis)[1])
        assert 0.25 < found["lower"] < found["upper"] < 0.6
    code, _ = run("hedge", wti, fuel, *CALL)
    assert "2020-04-20" in code and "--start" in code


def test_the_table_and_the_chart_keep_names_as_text(run, files, tmp_path):
    code, printed = run("hedge", *files, *CALL, "--plot", tmp_path / "k.png")
    assert code == 0 and (tmp_path / "k.png").read_bytes().startswith(b"\x89PNG")
    for expected in (
        "oil [red]",
        "fuel $x^$",
        "800 common dates",
        "confidence term",
        "numerical error",
    ):
        assert expected in printed


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--maturity", "1"], "--call STRIKE"),
        ([*CALL, "--k", "1e-6"], "so try --k"),
        ([*CALL, "--k", "1", "--confidence", "0.9"], "not both"),
        ([*CALL, "--confidence", "95"], "confidence"),
        ([*CALL, "--start", "2030-01-01"], "Too few common dates"),
        ([*CALL, "--maturity", "-1"], "--maturity must"),
        ([*CALL, "--call", "nan"], "--call must"),
        ([*CALL, "--rate", "4"], "4% is 0.04"),
        ([*CALL, "--average", "2"], "up to --maturity"),
        ([*CALL, "--plot", "nowhere/k.png"], "does not exist"),
        ([*CALL, "--traded-column", "gas"], "--traded-column"),
    ],
)
def test_bad_input_ends_in_one_message(run, files, options, message):
    code, printed = run("hedge", *files, *options)
    assert message in code and not printed


def write_prices(folder, growth=0.05, corr=0.8, names=("oil", "fuel"), columns=None):
    """Four years of weekly prices whose sample has exactly this growth and correlation."""
    shocks = np.random.default_rng(1).normal(size=(208, 2))
    shocks = np.linalg.qr(shocks - shocks.mean(axis=0))[0] * (208 / 52) ** 0.5
    returns = shocks @ [[0.12, 0.2 * corr], [0, 0.2 * (1 - corr**2) ** 0.5]] + [growth / 52, 2e-3]
    prices = [70, 2.2] * np.exp(returns.cumsum(axis=0) - returns.sum(axis=0))
    dates = pd.date_range("2020-01-03", periods=208, freq="7D", name="date")
    paths = [folder / f"{name}.csv" for name in names]
    for path, column, values in zip(paths, columns or names, prices.T, strict=True):
        path.parent.mkdir(exist_ok=True)
        pd.Series(values, dates, name=column).to_csv(path)
    return paths


def remedies(message):
    return re.findall(r"(--(?:k|maturity|call)) (\d+(?:\.\d+)?)", message)


def warnings_of(found):
    return [note for note in found["notes"] if not note.startswith("Time runs")]


@pytest.mark.slow
@pytest.mark.parametrize("corr", [0.95, 0.7, -0.85])
def test_the_advised_k_gives_a_usable_hedge(run, tmp_path, corr):
    terms = *write_prices(tmp_path, growth=0.3, corr=corr), *CALL, "--maturity", 0.5
    (remedy,) = remedies(run("hedge", *terms)[0])
    found = json.loads(run("hedge", *terms, *remedy, "--json")[1])
    assert abs(found["hedge"]["confidence"]) < abs(found["hedge"]["correlation"])
    assert found["lower"] < found["upper"] / 2 and not warnings_of(found)
    assert "in place of --confidence" in run("hedge", *terms, "--confidence", 0.9)[0]

    barely = ["--k", 1.001 * found["market"]["sharpe_ratio"]]
    tight, dominant = warnings_of(json.loads(run("hedge", *terms, *barely, "--json")[1]))
    assert "falsely tight" in tight and remedies(tight) == [remedy]
    assert remedies(dominant) == [remedy]
    assert f"Warning: {dominant}" in run("hedge", *terms, *barely)[1]


def test_the_k_in_an_estimates_note_gives_a_usable_hedge(tmp_path):
    prices = data.align([data.read_series(path) for path in write_prices(tmp_path, 0.3, 0.6)])
    note = ja.estimate(ja.IncompleteMarket, prices, rate=0.04).notes[-1]
    assert note.startswith("No price exists")
    k = float(re.findall(r"try k = (.*)\.$", note)[0])
    fit = ja.estimate(ja.IncompleteMarket, prices, rate=0.04, k=k)
    held = ja.hedge(fit.model, ja.Call(2.25, 1, asset=1), fit.state)
    assert float(held.confidence[0] / held.correlation[0]) == pytest.approx(0.8, abs=0.01)
    assert not any("Sharpe" in note for note in fit.notes)


@pytest.mark.slow
@pytest.mark.parametrize("corr", [0.02, -0.3])
def test_a_weak_correlation_is_not_answered_with_a_huge_k(run, tmp_path, corr):
    files = write_prices(tmp_path, growth=0.3, corr=corr)
    (remedy,) = remedies(run("hedge", *files, *CALL)[0])
    found = json.loads(run("hedge", *files, *CALL, *remedy, "--json")[1])
    assert found["market"]["k"] < 2.5 * found["market"]["sharpe_ratio"] and found["upper"] < 2.2
    assert "correlation term alone" in warnings_of(found)[0] and not remedies(warnings_of(found)[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "flags"),
    [
        (["--maturity", 5], ["--k", "--maturity"]),
        (["--maturity", 1, "--k", 30], ["--k", "--maturity"]),
        (["--maturity", 1, "--call", 0], ["--call"]),
    ],
)
def test_each_remedy_brings_a_dear_call_below_the_asset(run, tmp_path, terms, flags):
    command = "hedge", *write_prices(tmp_path), *CALL, *terms, "--json"
    found = json.loads(run(*command)[1])
    (warning,) = warnings_of(found)
    assert found["upper"] > 2.2 and "exceeds the asset's price" in warning
    assert [flag for flag, _ in remedies(warning)] == flags
    for remedy in remedies(warning):
        mended = json.loads(run(*command, *remedy)[1])
        assert mended["upper"] < 2.2 and not warnings_of(mended)
        assert f"(ask {mended['upper']:.4g})" in warning


@pytest.mark.slow
def test_a_dear_put_is_no_dear_call(run, tmp_path):
    found = json.loads(run("hedge", *write_prices(tmp_path), *CALL, "--put", 9, "--json")[1])
    assert found["upper"] > 2.2 and not warnings_of(found)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "columns", "expected"),
    [
        (("oil", "fuel"), ("Adj Close", "Adj Close"), ["oil", "fuel"]),
        (("oil", "fuel"), ("Schluss", "Schluss"), ["oil", "fuel"]),
        (("oil", "fuel"), ("PX_LAST", "Kerosene"), ["oil", "Kerosene"]),
        (("oil", "fuel"), ("7203", "Close/Last"), ["7203", "fuel"]),
        (("a/quotes", "b/quotes"), ("Close", "Close"), ["a/quotes.csv", "b/quotes.csv"]),
    ],
)
def test_files_name_the_assets_whose_columns_do_not(run, tmp_path, names, columns, expected):
    files = write_prices(tmp_path, names=names, columns=columns)
    found = json.loads(run("hedge", *files, *CALL, "--json")[1])
    assert found["market"]["names"] == expected
    assert [report["column"] for report in found["data"]["series"]] == list(columns)
    message = run("hedge", *files, *CALL, "--start", "2030-01-01")[0]
    assert all(f"{name} runs from" in message for name in expected)


@pytest.mark.filterwarnings("error::UserWarning")
def test_no_name_breaks_the_chart(run, tmp_path):
    files = write_prices(tmp_path, columns=("原油", "_$x^$ \\frac " + "W" * 300))
    assert run("hedge", *files, *CALL, "--plot", tmp_path / "k.svg")[0] == 0
    assert "hedge in the traded asset" in (tmp_path / "k.svg").read_text(encoding="utf-8")


def write_basis(folder, speed=8.0):
    """Six years of two crudes, and of a fuel that reverts to them at this speed."""
    terms = {"b0": [0, 0, -3.5 * speed], "b1": np.outer([0, 0, speed], [0.9, 0.1, -1])}
    terms |= {"vols": [0.3, 0.3, 0.4], "corr": 0.7, "log": [True] * 3}
    dates = pd.date_range("2019-01-04", periods=312, freq="7D", name="date")
    prices = gaussian.history(terms, [70, 70, 2.2], np.arange(312) / 52, np.random.default_rng(0))
    paths = [folder / f"{name}.csv" for name in ("brent", "wti", "fuel")]
    for path, values in zip(paths, (prices / prices[-1] * [75, 72, 2.2]).T, strict=True):
        pd.Series(values, dates, name="Close").to_csv(path)
    return paths


def printed_terms(found):
    """The market that the JSON describes, as `reference.gaussian` takes it."""
    market = found["market"]
    size, vols = len(market["names"]), np.array(market["vols"])
    law = market.get("basis", {"b0": market["drifts"] - vols**2 / 2, "b1": np.zeros((size, size))})
    return market | law | {"log": [True] * size, "n_traded": size - 1}


@pytest.mark.slow
@pytest.mark.parametrize(("model", "proxies"), [("basis", 1), ("basis", 2), ("lognormal", 2)])
def test_each_model_agrees_with_the_formula_for_the_market_it_prints(run, tmp_path, model, proxies):
    *traded, fuel = write_basis(tmp_path)
    command = "hedge", *traded[:proxies], fuel, *CALL, "--model", model
    found = json.loads(run(*command, "--json")[1])
    terms = printed_terms(found)
    for bound, held, side in (("lower", "lower_hedge", -1), ("upper", "hedge", 1)):
        price, hedge = gaussian.option(terms, terms["state"], 2.25, 1.0, proxies, side)
        assert found[bound] == pytest.approx(price, rel=1e-8)
        parts = [found[held][name] for name in ("delta", "correlation", "confidence")]
        np.testing.assert_allclose(parts, hedge[:, 0] if proxies == 1 else hedge, 1e-7, 1e-12)
    table = run(*command, "--plot", tmp_path / "k.png")[1]
    assert all(f"hedge, in units of {path.stem}" in table for path in traded[:proxies])
    assert ("half-life" in table) == (model == "basis") and "Warning" not in table


@pytest.mark.slow
def test_the_basis_model_is_mentioned_only_where_the_history_supports_it(run, tmp_path):
    brent, _, fuel = write_basis(tmp_path)
    assert "--model basis" in run("hedge", brent, fuel, *CALL)[1]
    found = json.loads(run("hedge", brent, fuel, *CALL, "--json")[1])
    assert "--model basis" in found["notes"][-1] and "basis" not in found["market"]
    for speed in (0.0, -1.0):
        brent, _, fuel = write_basis(tmp_path, speed)
        assert "--model basis" not in run("hedge", brent, fuel, *CALL)[1]
        printed = run("hedge", brent, fuel, *CALL, "--model", "basis", "--json")[1]
        assert "shows no reversion" in printed and "--model lognormal" in printed
        assert "Infinity" not in printed and "NaN" not in printed


@pytest.mark.slow
def test_traded_columns_go_with_their_files(run, tmp_path):
    brent, wti, fuel = write_basis(tmp_path)
    both = tmp_path / "crude.csv"
    data.align({path.stem: data.read_series(path) for path in (brent, wti)}).to_csv(both)
    columns = ["--traded-column", "wti", "--traded-column", "brent"]
    found = json.loads(run("hedge", both, both, fuel, *CALL, *columns, "--json")[1])["market"]
    assert found["names"] == ["wti", "brent", "fuel"]
    assert found["state"] == pytest.approx([72, 75, 2.2])
    assert "once for each" in run("hedge", both, both, wti, fuel, *CALL, *columns)[0]
    assert "wti.csv twice" in run("hedge", wti, wti, fuel, *CALL)[0]


@pytest.mark.slow
def test_an_average_lies_just_above_the_geometric_one(run, tmp_path):
    brent, _, fuel = write_basis(tmp_path)
    options = "--model", "basis", "--average", 0.08, "--json"
    found = json.loads(run("hedge", brent, fuel, *CALL, *options)[1])
    assert found["average"] == {"years": 0.08, "fixings": 21}
    terms, dates = printed_terms(found), 1 - 0.08 * np.arange(21) / 21
    for bound, held, side in (("lower", "lower_hedge", -1), ("upper", "hedge", 1)):
        price, hedge = gaussian.option(terms, terms["state"], 2.25, dates, 1, side)
        # The two means differ by half the variance of the fixings, which is vol**2 * years / 6.
        most = 2.2 * terms["vols"][1] ** 2 * 0.08 / 12 + 3 * found[f"{bound}_error"]
        assert 0 < found[bound] - price < most
        assert found[held]["total"] == pytest.approx(hedge.sum(), rel=0.01)


def test_a_missing_file_is_named(run, files):
    assert "gone.csv" in run("hedge", "gone.csv", files[1], *CALL)[0]


@pytest.mark.slow
def test_the_demo_writes_its_charts_and_keeps_its_compilations(tmp_path):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment["XDG_CACHE_HOME"] = str(tmp_path)
    command = [sys.executable, "-m", "jaxaffine", "demo"]
    done = subprocess.run(
        command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True
    )
    for name in ("hedge.png", "yields.png", "book.png", "example-book.csv"):
        assert name in done.stdout and (tmp_path / "jaxaffine-demo" / name).exists()
    assert any((tmp_path / "jaxaffine").iterdir())
