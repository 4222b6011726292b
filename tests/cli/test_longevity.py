import json
import os
from pathlib import Path

import numpy as np
import pytest

from jaxaffine.cli import main
from jaxaffine.data import read_life_table

GROWTH = 0.09


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    """Gompertz's law with a little noise, and an intensity of exactly 0.015 at 65 in 2020."""
    random, lines = np.random.default_rng(0), ["Year,Age,mx"]
    for year in range(1980, 2021):
        for age in range(50, 101):
            noise = 0.01 * random.normal() * (year < 2020)
            lines.append(f"{year},{age},{0.015 * np.exp(GROWTH * (age - 65) + noise):.8f}")
    path = tmp_path_factory.mktemp("tables") / "[red]life.csv"
    path.write_text("\n".join(lines))
    return path


def run(capsys, *arguments):
    with pytest.raises(SystemExit) as stop:
        main(["longevity", *map(str, arguments)])
    return stop.value.code, capsys.readouterr().out


@pytest.mark.slow
def test_the_bounds_enclose_the_law_behind_the_table(table, capsys):
    code, out = run(capsys, table, "--rate", 0.02, "--json")
    found, years = json.loads(out), np.arange(56)
    rates = 0.015 * np.exp(GROWTH * years)
    alive, model = np.exp(rates - np.cumsum(rates)), found["model"]
    assert code == 0 and model["trend"] == "table"
    # The profile is the mean of five years, each with 1% of noise.
    assert model["intensity"] == pytest.approx(0.015, rel=0.01)
    assert found["survival"]["lower"][20] < alive[20] < found["survival"]["upper"][20]
    due = found["annuity_due"]
    assert due["lower"] < alive @ np.exp(-0.02 * years) < due["upper"] < 1.01 * due["lower"]
    assert model["b1"]["low"] < GROWTH < model["b1"]["high"]
    assert model["improvement"]["low"] < 0 < model["improvement"]["high"]
    for name in "b1", "a1", "improvement", "volatility":
        row = model[name]
        assert 0 < row["standard_error"] < row["high"] - row["estimate"]
        assert row["low"] < row["estimate"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "born"), [(["--trend", "cohort"], 1925), (["--cohort", 1920], 1920)]
)
def test_one_cohort_can_be_fitted_instead(table, capsys, flags, born):
    code, out = run(capsys, table, "--age", 65, "--rate", 0.02, "--json", *flags)
    found, years = json.loads(out), np.arange(56)
    alive = np.exp(-0.015 * np.expm1(GROWTH * years) / GROWTH)
    assert code == 0 and found["model"]["trend"] == "cohort"
    assert f"born in {born}" in found["notes"][0]
    assert list(found["model"]["a1"]) == ["estimate", "standard_error", "low", "high"]
    assert found["model"]["intensity"] == pytest.approx(0.015)
    assert found["survival"]["lower"][20] < alive[20] < found["survival"]["upper"][20]
    due = found["annuity_due"]
    assert due["lower"] < alive @ np.exp(-0.02 * years) < due["upper"] < 1.1 * due["lower"]
    assert due["upper"] - found["annuity"]["upper"] == pytest.approx(0.5, abs=0.01)


@pytest.mark.slow
def test_the_table_and_the_chart(table, capsys, tmp_path):
    code, out = run(capsys, table, "--plot", tmp_path / "survival.png")
    assert code == 0
    assert all(text in out for text in ("[red]life.csv", "1980 to 2020", "life expectancy"))
    assert (tmp_path / "survival.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--age", 130], "--age must be"),
        (["--age", 30], "ages 50 to 100"),
        (["--year", 1985], "will do is --year 1989"),
        (["--trend", "table", "--cohort", 1920], "follows no one cohort"),
        (["--rate", 2], "--rate is a decimal"),
        (["--confidence", 95], "between 0 and 1"),
        (["--column", "Female"], "Female"),
    ],
)
def test_bad_input_ends_in_one_message(table, capsys, arguments, message):
    assert message in run(capsys, table, *arguments)[0]


@pytest.mark.slow
def test_those_near_the_last_age_reach_it_without_a_warning(table, capsys):
    found = json.loads(run(capsys, table, "--age", 119, "--json")[1])
    assert found["survival"]["lower"][-1] == pytest.approx(
        np.exp(-found["model"]["intensity"]), 0.01
    )
    assert not any("loose" in note for note in found["notes"])


def run_real(capsys, name, *arguments):
    if not (folder := os.environ.get("JAXAFFINE_DATA")):
        pytest.skip("JAXAFFINE_DATA does not name the folder of real files")
    path = Path(folder) / f"mortality_{name}"
    code, out = run(capsys, path, "--json", *arguments)
    assert code == 0
    return path, json.loads(out)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "column", "widest"),
    [
        ("ssa_PerLifeTables_M_Hist_TR2020.csv", "q(x)", 3),
        *(("hmd_uk_Mx_1x1.txt", sex, 3) for sex in ("Female", "Male", "Total")),
        *(("hmd_korea_Mx_1x1.txt", sex, 4) for sex in ("Female", "Male", "Total")),
    ],
)
def test_real_tables_give_plausible_bounds(capsys, name, column, widest):
    path, found = run_real(capsys, name, "--column", column)
    rates = read_life_table(path, column).query("year == year.max() and age >= 65")["intensity"]
    # That of the last period table, with no improvement to come.
    period = 0.5 + np.exp(-rates.cumsum()).sum()
    lower, upper = (found["life_expectancy"][end] for end in ("lower", "upper"))
    assert period - 0.1 < lower < upper < lower + widest
    assert found["survival"]["upper"][-1] < 1e-3
    assert not any("loose" in note for note in found["notes"])


def test_one_cohorts_loose_bounds_point_to_the_whole_table(capsys):
    _, found = run_real(capsys, "hmd_korea_Mx_1x1.txt", "--column", "Total", "--trend", "cohort")
    assert any("loose" in note and "--trend table" in note for note in found["notes"])


def test_a_table_of_few_ages_is_fitted_by_cohort_unless_the_trend_is_asked_for(
    table, capsys, tmp_path
):
    header, *rows = table.read_text().splitlines()
    young = tmp_path / "young.csv"
    young.write_text("\n".join([header, *(row for row in rows if int(row.split(",")[1]) <= 75)]))
    found = json.loads(run(capsys, young, "--json")[1])
    assert found["model"]["trend"] == "cohort" and "too few ages" in found["notes"][0]
    assert found["model"]["b1"]["estimate"] == pytest.approx(GROWTH, abs=0.02)
    assert "--trend 'cohort'" in run(capsys, young, "--trend", "table")[0]
