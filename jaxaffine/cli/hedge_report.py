"""What `jaxaffine hedge` prints and draws."""

from collections.abc import Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np
import pandas as pd

from .. import hedging
from ..fitting import Estimate, RemedyError
from ..fitting.untraded import UntradedOption
from . import output

_TERMS = "total", "delta", "correlation", "confidence"


def report_hedge(
    prices: pd.DataFrame,
    option: UntradedOption,
    *,
    plot: Path | None,
    json: bool = False,
    has_confidence: bool = False,
    hints: Sequence[str] = (),
) -> None:
    def as_flag(name: str, value: float | str) -> str:
        replaces = " in place of --confidence" if name == "k" and has_confidence else ""
        return f"--{name} {value if isinstance(value, str) else f'{value:g}'}{replaces}"

    sharpe = option.sharpe_ratio
    with output.working("Solving"):
        try:
            bid, ask = option.bid_and_ask(option.k)
        except RemedyError as error:
            raise ValueError(error.spelled(as_flag)) from None
        warnings = option.warnings(bid, ask, as_flag)
        if plot is not None:
            ks = sharpe + (2 * option.k - sharpe) * np.linspace(0.2, 1, 20) ** 2
            ks = np.union1d(ks, option.k)
            bids, asks = jax.tree.map(lambda *x: np.stack(x), *map(option.bid_and_ask, ks))
            _draw(plot, ks, option.k, bids, asks, prices.columns)
    if json:
        output.print_json(_as_json(prices, option, bid, ask, [*warnings, *hints]))
        return
    written = " and ".join(f"{kind} at {strike:g}" for kind, strike in option.strikes.items())
    term = f"{option.maturity:g} year{'' if option.maturity == 1 else 's'}"
    asset = prices.columns[-1]
    if (fixings := option.fixings) is not None:
        asset = f"the mean of the last {len(fixings)} daily prices of {asset}"
    _print_market(prices, option)
    _print_claim(prices.columns[:-1], bid, ask, f"{written} on {asset}, {term}")
    output.say(*(f"Warning: {warning}" for warning in warnings), *hints)
    if plot is not None:
        output.say(f"Chart: {plot}")


def _as_json(
    prices: pd.DataFrame,
    option: UntradedOption,
    bid: hedging.Hedge,
    ask: hedging.Hedge,
    remarks: list[str],
) -> dict[str, Any]:
    fit, sharpe = option.fit, option.sharpe_ratio
    market: Any = fit.model

    # With one traded asset, its holdings and its correlation are numbers.
    entry, pair = (0, (0, 1)) if option.n_traded == 1 else (..., ...)

    def terms(side: hedging.Hedge) -> dict[str, Any]:
        return {name: np.asarray(getattr(side, name))[entry] for name in (*_TERMS, "total_error")}

    content = {
        "lower": bid.price,
        "upper": ask.price,
        "lower_error": bid.price_error,
        "upper_error": ask.price_error,
        "hedge": terms(ask),
        "lower_hedge": terms(bid),
        "market": {
            "names": list(prices.columns),
            "drifts": fit.estimates["drifts"],
            "vols": fit.estimates["vols"],
            "corr": np.asarray(fit.estimates["corr"])[pair],
            "k": market.k,
            "state": fit.state,
            "rate": market.factors.rate,
            "sharpe_ratio": sharpe,
        },
        "data": {"dates": fit.observations, "years": fit.years, **prices.attrs},
        "notes": [*option.assumptions, *remarks],
    }
    if option.has_basis:
        content["market"]["basis"] = _basis_as_json(fit)
    if (fixings := option.fixings) is not None:
        content["average"] = {"years": option.average, "fixings": len(fixings)}
    return content


def _basis_as_json(fit: Estimate) -> dict[str, Any]:
    """What has no finite value, as without reversion, is null."""
    found: dict[str, Any] = {name: fit.estimates[name] for name in ("b0", "b1")}
    for name in ("half_life", "level", "weights", "p_value"):
        for key, source in ((name, fit.estimates), (f"{name}_error", fit.standard_errors)):
            if name in source:
                value = np.asarray(source[name])[0]
                found[key] = value if np.isfinite(value).all() else None
    return found


def _print_market(prices: pd.DataFrame, option: UntradedOption) -> None:
    fit, span, traded = option.fit, prices.attrs, option.n_traded
    found, errors = jax.tree.map(np.asarray, (fit.estimates, fit.standard_errors))
    output.say(
        *(line for report in span["series"] for line in output.describe_source(report)),
        f"Used {fit.observations} common dates, {span['first']} to {span['last']}"
        f"{output.describe_dropped(span)}.",
        *option.assumptions,
        "",
    )
    columns = {
        "": [f"{name} ({'un' * (i == traded)}traded)" for i, name in enumerate(prices.columns)],
        "last price": [f"{x:.6g}" for x in np.asarray(fit.state)],
        "drift": [f"{x:.2%}" for x in found["drifts"]],
        "its error": [f"{x:.2%}" for x in errors["drifts"]],
        "volatility": [f"{x:.2%}" for x in found["vols"]],
    }
    correlations = " and ".join(f"{x:.4f}" for x in found["corr"][-1, :-1])
    output.print_table(
        f"Market: correlation {correlations}, k = {found['k']:.4f}, "
        f"Sharpe ratio {option.sharpe_ratio:.4f}",
        list(columns),
        zip(*columns.values(), strict=True),
    )
    if option.has_basis and np.isfinite(level := found["level"][0]):
        weights, names = found["weights"][0], prices.columns
        normal = np.exp(level + weights @ np.log(np.asarray(fit.state)[:-1]))
        line = f"At today's {' and '.join(names[:-1])}, {names[-1]} reverts to {normal:.4g}."
        if traded > 1:
            pairs = zip(weights, errors["weights"][0], strict=True)
            line += f" Their weights are {' and '.join(f'{w:.2f} +- {e:.2f}' for w, e in pairs)}."
        output.say(line, "")


def _print_claim(names: Any, bid: hedging.Hedge, ask: hedging.Hedge, written: str) -> None:
    sides = jax.tree.map(np.asarray, (bid, ask))
    rows = [
        ["price", *(f"{side.price:.6g}" for side in sides)],
        ["  numerical error", *(f"{side.price_error:.1e}" for side in sides)],
    ]
    for asset, name in enumerate(names):
        errors = [side.total_error[asset] for side in sides]
        labels = f"hedge, in units of {name}", *(f"  {term} term" for term in _TERMS[1:])
        for label, term in zip(labels, _TERMS, strict=True):
            # What the method cannot tell from zero is shown as zero.
            held = zip((getattr(side, term)[asset] for side in sides), errors, strict=True)
            rows.append([label, *(f"{x if abs(x) > 1e-3 * error else 0:.5g}" for x, error in held)])
        rows.append(["  numerical error", *(f"{error:.1e}" for error in errors)])
    output.print_table(f"Claim: {written}", ["", "bid", "ask"], rows)
    output.say("A writer at the ask holds the ask's hedge. A buyer holds minus the bid's.")


def _draw(
    path: Path, ks: np.ndarray, k: float, bid: hedging.Hedge, ask: hedging.Hedge, names: Any
) -> None:
    from .. import plot
    from ..plot.canvas import has_glyphs, literal

    numbered = [f"traded asset {number}" for number in range(1, len(names))]
    roles = *(numbered if len(numbered) > 1 else ["the traded asset"]), "the untraded asset"
    *traded, untraded = (
        name if has_glyphs(name) else role for name, role in zip(names, roles, strict=True)
    )
    with output.chart(path, columns=len(names)) as (left, *others):
        left.axvline(k, color="grey", linestyle=":", label=f"the k in use, {k:.3g}")
        plot.band(ks, SimpleNamespace(lower=bid.price, upper=ask.price), ax=left, xlabel="k")
        left.set_title(literal(f"Bid and ask on {untraded}"))
        for asset, (ax, name) in enumerate(zip(others, traded, strict=True)):
            ax.axvline(k, color="grey", linestyle=":")
            plot.hedge_terms(ks, ask, asset=asset, ax=ax, xlabel="k")
            ax.set_title(literal(f"The writer's hedge in {name}"))
