import re
from pathlib import Path

import pytest

from tests.cases import approx


@pytest.mark.slow
def test_the_example_gives_the_numbers_in_its_comments():
    readme = (Path(__file__).parents[1] / "README.md").read_text()
    (code,) = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)
    names = {}
    exec(code, names)
    found = [names["bounds"].lower, names["bounds"].upper, names["hedge"].total[0], names["slope"]]
    stated = re.findall(r"\d+\.\d+", " ".join(re.findall(r"#(.*)", code)))
    assert found == approx([float(number) for number in stated], rel=4e-3)
