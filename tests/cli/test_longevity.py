import json
import os
from pathlib import Path

import numpy as np
import pytest

from jaxaffine.cli import main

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


def test_the_bounds_enclose_the_law_behind_the_table(table, capsys):
    code, out = run(capsys, table, "--age", 65, "--rate", 0.02, "--json")
    found, years = json.loads(out), np.arange(56)
    alive = np.exp(-0.015 * np.expm1(GROWTH * years) / GROWTH)
    assert code == 0
    assert found["model"]["intensity"] == pytest.approx(0.015)
    assert found["survival"]["lower"][20] < alive[20] < found["survival"]["upper"][20]
    due = found["annuity_due"]
    assert due["lower"] < alive @ np.exp(-0.02 * years) < due["upper"] < 1.1 * due["lower"]
    assert due["upper"] - found["annuity"]["upper"] == pytest.approx(0.5, abs=0.01)


def test_the_table_and_the_chart(table, capsys, tmp_path):
    code, out = run(capsys, table, "--plot", tmp_path / "survival.png")
    assert code == 0
    assert all(text in out for text in ("[red]life.csv", "born in 1925", "life expectancy"))
    assert (tmp_path / "survival.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--age", 130], "--age must be"),
        (["--age", 30], "ages 50 to 100"),
        (["--rate", 2], "--rate is a decimal"),
        (["--confidence", 95], "between 0 and 1"),
        (["--column", "Female"], "Female"),
    ],
)
def test_bad_input_ends_in_one_message(table, capsys, arguments, message):
    assert message in run(capsys, table, *arguments)[0]


@pytest.mark.parametrize(
    ("name", "years", "is_short"),
    [("ssa_PerLifeTables_M_Hist_TR2020.csv", 17.89, False), ("hmd_korea_Mx_1x1.txt", 21.5, True)],
)
def test_real_tables(capsys, name, years, is_short):
    if not (folder := os.environ.get("JAXAFFINE_DATA")):
        pytest.skip("JAXAFFINE_DATA does not name the folder of real files")
    code, out = run(capsys, Path(folder) / f"mortality_{name}", "--age", 65, "--json")
    found = json.loads(out)["life_expectancy"]
    assert code == 0
    # `years` is the life expectancy at 65 in the last period table.
    assert years - 2 < found["lower"] < years < found["upper"]
    assert any("loose" in note for note in json.loads(out)["notes"]) == is_short
