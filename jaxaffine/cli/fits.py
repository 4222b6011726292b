"""A calibration, as the commands ask for one and show it."""

from typing import Any

from ..fitting import Calibration
from . import output


def as_share(enclose: float | None, default: float) -> float:
    if enclose is not None and not 0 < enclose <= 1:
        raise ValueError(f"--enclose is a share above 0 and at most 1, such as 0.9; got {enclose}.")
    return default if enclose is None else enclose


def as_json(fit: Calibration) -> dict[str, Any]:
    return {
        "converged": fit.converged,
        "steps": fit.steps,
        "estimates": fit.estimates,
        "undetermined": [name for name, loose in fit.undetermined.items() if loose],
    }


def print_fit(title: str, fit: Calibration) -> None:
    names = list(dict.fromkeys(name.partition(".")[0] for name in fit.estimates))
    is_set = any(name not in fit.estimates for name in names)

    def row(name: str) -> list[str]:
        ends = [name] * (1 + is_set) if name in fit.estimates else [f"{name}.low", f"{name}.high"]
        pinned = "no" if any(fit.undetermined[end] for end in ends) else "yes"
        return [name, *(f"{fit.estimates[end]:.5g}" for end in ends), pinned]

    header = ["", *(["low", "high"] if is_set else ["value"]), "pinned down"]
    output.print_table(title, header, map(row, names))
    if not fit.converged:
        output.say(f"This fit did NOT converge in {fit.steps} steps; it is the best found.", "")
