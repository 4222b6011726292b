"""The bid, ask and hedge of an option on an untraded asset, with what to distrust in them."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..claims import Asian, Call, Put
from ..core.numerics import power_below
from ..hedging import Hedge, hedge
from ..methods import MonteCarlo
from ..models import IncompleteMarket
from . import radius
from .errors import RemedyError
from .estimation import Estimate, estimate
from .estimation.history import DAYS_A_YEAR, WEEKDAYS_A_YEAR
from .estimation.reverting import FALSE_REVERSION, NO_REVERSION

# Writes a setting as its reader would type it, such as ("k", 2) as "k=2".
Spell: TypeAlias = Callable[[str, Any], str]

_KINDS = {"call": Call, "put": Put}
# The shares of k and of the maturity that are tried in turn, for an ask below the asset's price.
_SHRINKAGES = 0.75, 0.5, 0.25, 0.1, 0.01
# A remedy should bring the ask well below that price, to this share of it, if any can.
_WELL_BELOW = 0.75
# A simulated average takes so many steps for each time of reversion. Where that is more than the
# default, it takes fewer paths, down to the least, for about the same work.
_STEPS_A_REVERSION, _STEPS, _PATHS, _LEAST_PATHS = 6, 64, 2**16, 2**11

_DOUBTS = NO_REVERSION, FALSE_REVERSION
_INNER = (
    "A call and a put together are simulated here under one choice of drifts, so the true bid may "
    "be lower and the true ask higher. Pricing each alone and adding gives bounds that are safe."
)


@dataclasses.dataclass(frozen=True)
class UntradedOption:
    """A call, a put or both, on the last asset of a market in which only the others are traded.

    Attributes:
        fit: The market, from `estimate`.
        strikes: The strike of the "call", of the "put", or of both.
        maturity: The years to expiry.
        confidence: That of the region whose radius is advised as k, where that is usable.
        average: If given, the option pays on the mean of the daily prices over so many last years.
    """

    fit: Estimate
    strikes: Mapping[str, float]
    maturity: float
    confidence: float = 0.95
    average: float | None = None

    @property
    def k(self) -> float:
        return float(self.fit.estimates["k"])

    @property
    def n_traded(self) -> int:
        return self.fit.model.n_traded

    @property
    def has_basis(self) -> bool:
        return "half_life" in self.fit.estimates

    @property
    def fixings(self) -> Float[np.ndarray, " dates"] | None:
        """The dates of the average: one a weekday, of which the last is the expiry."""
        if self.average is None:
            return None
        count = max(round(self.average * WEEKDAYS_A_YEAR), 1)
        return self.maturity - self.average * np.arange(count)[::-1] / count

    @property
    def sharpe_ratio(self) -> float:
        market: Any = self.fit.model
        return float(market.sharpe_ratio(self.fit.state))

    @property
    def assumptions(self) -> list[str]:
        """The fit's notes, but for those that `warnings` gives with advice for this option."""
        fault = radius.fault_of(self.k, self.sharpe_ratio)
        warned = (*_DOUBTS, fault) if fault else _DOUBTS
        return [note for note in self.fit.notes if not note.startswith(warned)]

    def bid_and_ask(self, k: float) -> tuple[Hedge, Hedge]:
        """Both bounds with their hedges. Where no price exists, the error advises a usable k."""
        if 0 < (sharpe := self.sharpe_ratio) >= k:
            raise RemedyError(str(radius.fault_of(k, sharpe)), [("k", self._advised_k())], ".")
        return self._hedge("lower", k), self._hedge("upper", k)

    def warnings(self, bid: Hedge, ask: Hedge, spell: Spell) -> list[str]:
        """What to distrust in `bid_and_ask(self.k)`. Each remedy is priced before it is given."""
        fault = radius.fault_of(self.k, self.sharpe_ratio)
        tight = fault and f"{fault}{spell('k', self._advised_k())}."
        found = (
            self._on_reversion(spell),
            tight,
            self._on_confidence_term(bid, ask, spell),
            self._on_dear_call(ask, spell),
            _INNER if ask.inner and len(self.strikes) > 1 else None,
        )
        return [warning for warning in found if warning is not None]

    def _hedge(self, side: Any, k: float) -> Hedge:
        # Both sides, every k and every maturity share one compilation.
        market = eqx.tree_at(lambda model: model.k, self.fit.model, jnp.asarray(k, dtype=float))
        legs = (_KINDS[kind](at, self.maturity, self.n_traded) for kind, at in self.strikes.items())
        claim: Any = sum(legs)
        if self.average is not None:
            claim = Asian(claim, dates=self.fixings)
        may_simulate = self.average is not None or self.has_basis and len(self.strikes) > 1
        key = jax.random.key(0) if may_simulate else None
        return hedge(market, claim, self.fit.state, side=side, method=self._method(), key=key)

    def _method(self) -> MonteCarlo | None:
        if self.average is None or not self.has_basis:
            return None
        reversions = self.maturity * math.log(2) / float(self.fit.estimates["half_life"][0])
        if (needed := _STEPS_A_REVERSION * reversions) <= _STEPS:
            return None
        steps = 2 * power_below(needed)
        return MonteCarlo(steps=steps, paths=max(_PATHS * _STEPS // steps, _LEAST_PATHS))

    def _call_ask(self, k: float, **changes: Any) -> float:
        """The ask of the call alone, with these fields changed."""
        fields = {"strikes": {"call": self.strikes["call"]}, **changes}
        return float(dataclasses.replace(self, **fields)._hedge("upper", k).price)

    def _balanced_k(self) -> float:
        return radius.balanced_k(
            self.sharpe_ratio, np.asarray(self.fit.estimates["corr"]), self.n_traded
        )

    def _advised_k(self) -> float:
        """That of `estimate`'s note, or a lower usable one if a call would then be too dear."""
        region = radius.confidence_radius(self.confidence, self.n_traded + 1, float(self.fit.years))
        advised = radius.advised_k(self._balanced_k(), region)
        if "call" not in self.strikes:
            return advised
        ks, most = [advised, *self._lower_ks(advised)], _WELL_BELOW * float(self.fit.state[-1])
        return next((k for k in ks if self._call_ask(k) <= most), ks[-1])

    def _lower_ks(self, k: float) -> list[float]:
        """Usable values below `k`, falling."""
        least, balanced = radius.least_usable_k(self.sharpe_ratio), self._balanced_k()
        shrunk = [max(radius.rounded_up(share * k), balanced) for share in _SHRINKAGES]
        between = radius.rounded_up((least + balanced) / 2)
        return sorted({each for each in (*shrunk, between, least) if each < k}, reverse=True)

    def _on_reversion(self, spell: Spell) -> str | None:
        doubt = next((note for note in self.fit.notes if note.startswith(_DOUBTS)), None)
        return doubt and f"{doubt} Compare with {spell('model', 'lognormal')}."

    def _on_confidence_term(self, bid: Hedge, ask: Hedge, spell: Spell) -> str | None:
        if (ratio := self._dominance(bid, ask)) <= 1:
            return None
        rest, that = ("the correlation term", "that term")
        if self.has_basis:
            rest, that = "the rest of the hedge", "the rest"
        size = f"{ratio:.3g} times {rest}" if np.isfinite(ratio) else "all of it"
        whose = "asset's estimated drift" if self.n_traded == 1 else "assets' estimated drifts"
        problem = (
            f"The confidence term dominates the hedge: it is {size}. It is a bet on the traded "
            f"{whose}, and adds risk."
        )
        if (k := self._advised_k()) > self.k:
            if (then := self._dominance(*self.bid_and_ask(k))) <= 1:
                return f"{problem} With {spell('k', k)} it is {then:.2g} times {that}."
            if self.k < radius.least_usable_k(self.sharpe_ratio):
                problem += f" With {spell('k', k)} it falls to {then:.2g} times {that}."
        if self.has_basis or self.n_traded > 1:
            return f"{problem} The least risky hedge leaves it out."
        corr = float(self.fit.estimates["corr"][0, 1])
        return (
            f"{problem} At a correlation of {corr:.2g}, the least risky hedge is the correlation "
            "term alone."
        )

    def _dominance(self, *sides: Hedge) -> float:
        """The confidence term's risk over that of the rest, on the side where that is larger."""
        traded = slice(self.n_traded)
        vols, corr = (np.asarray(self.fit.estimates[name]) for name in ("vols", "corr"))
        sizes = (vols * np.asarray(self.fit.state))[traded]

        def risk(holdings: Any) -> float:
            moves = sizes * np.asarray(holdings)
            return math.sqrt(max(moves @ corr[traded, traded] @ moves, 0))

        ratios = [0.0]
        for side in sides:
            bet, cover = risk(side.confidence), risk(np.sum([side.delta, side.correlation], axis=0))
            if bet > risk(side.total_error):
                ratios.append(bet / cover if cover else np.inf)
        return max(ratios)

    def _on_dear_call(self, ask: Hedge, spell: Spell) -> str | None:
        spot = float(self.fit.state[-1])
        # A put can only add to the ask, so the call is priced alone only if both are dear.
        if "call" not in self.strikes or float(ask.price) <= spot:
            return None
        if (price := self._call_ask(self.k)) <= spot:
            return None
        problem = (
            f"The call's ask, {price:.4g}, exceeds the asset's price, {spot:.4g}: the worst drift "
            "in the set compounds until expiry. If the asset can be bought and held, that is a "
            "cheaper cover."
        )
        remedies = [
            f"{spell(name, value)} (ask {then:.4g})"
            for name, value, then in self._cheaper_settings(spot)
        ]
        if remedies:
            return f"{problem} Try {' or '.join(remedies)}."
        problem += " At this strike no usable k and no shorter maturity mends that."
        strike = radius.rounded_up(spot)
        then = self._call_ask(self.k, strikes={"call": strike})
        return (
            f"{problem} Try {spell('call', strike)} (ask {then:.4g})." if then < spot else problem
        )

    def _cheaper_settings(self, spot: float) -> list[tuple[str, float, float]]:
        """A lower k that is still usable, and a shorter maturity, each with its ask below spot."""
        maturities = [float(f"{share * self.maturity:.2g}") for share in _SHRINKAGES]
        maturities = [years for years in maturities if years >= (self.average or 0)]
        asks = {
            "k": {k: self._call_ask(k) for k in self._lower_ks(self.k)},
            "maturity": {years: self._call_ask(self.k, maturity=years) for years in maturities},
        }
        settings = []
        for name, tried in asks.items():
            cheaper = [(name, value, ask) for value, ask in tried.items() if ask < spot]
            well_below = [each for each in cheaper if each[2] <= _WELL_BELOW * spot]
            settings += well_below[:1] or cheaper[-1:]
        return settings


def shown_half_life(prices: Any) -> float | None:
    """The half-life in days of the last column's basis to the others, if the history shows one."""
    try:
        fit = estimate(IncompleteMarket, prices, model="basis", rate=0.0)
    except ValueError:
        return None
    if any(note.startswith(_DOUBTS) for note in fit.notes):
        return None
    return np.asarray(fit.estimates["half_life"]).item() * DAYS_A_YEAR
