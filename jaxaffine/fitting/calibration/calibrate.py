"""From quotes to a set of models."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from ...claims import AbstractClaim
from ...core.functions import capture
from ...core.inputs import Numbers, Scalar, as_count, as_number
from ...core.numerics import epsilon
from ...core.stages import compiled
from ...core.status import Report, Status, require
from ...methods import AbstractMethod
from ...models import AbstractModel
from ...pricing import price, validation
from .aims import Enclose, Match
from .chart import Chart, Freedom, Point
from .descent import descend
from .quotes import Quotes, Sides
from .result import Calibration, History, precision

if TYPE_CHECKING:
    import optax


def calibrate(
    model: AbstractModel,
    claims: AbstractClaim | list[AbstractClaim],
    state: Numbers,
    *,
    bid: Numbers,
    ask: Numbers,
    free: Sequence[str],
    weights: Numbers | None = None,
    enclose: ArrayLike | None = None,
    limits: Mapping[str, tuple[Any, Any]] | None = None,
    method: AbstractMethod | None = None,
    key: PRNGKeyArray | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    max_steps: int = 500,
    tolerance: ArrayLike | None = None,
    throw: bool = True,
) -> Calibration:
    """Move the `free` parameters of `model` until its bounds fit the quotes.

    By default it minimises `sum(weights * ((lower - bid)**2 + (upper - ask)**2))`, which for a
    single model fits the mid. With `enclose` it minimises `sum(weights * (upper - lower)**2)`
    while that share of the quotes has `lower <= bid` and `ask <= upper`. Both minima are local.

    Args:
        model: The start. A parameter stays a number or an interval, as it is here.
        claims: A claim, which may hold arrays, or a list of them. For a list, `bid`, `ask` and
            `weights` have an entry for each claim.
        state: Today's state, or the start for the parts of it that are free.
        bid, ask: A number for each price. They may be equal.
        free: The parameters to fit, such as "vol", one end "vol.high", one entry "vols[1]", "k"
            or "risk_aversion"; and "state", "state[1]" or Heston's "variance". The rest is held.
        weights: The weight of each squared error. A quote of weight 0 is ignored, and may be NaN.
        enclose: The share of the quotes to enclose, above 0 and at most 1.
        limits: A `(low, high)` range, with `None` for an open end, for names in `free`.
        method, key: As for `price`. Every step uses the same key.
        optimizer: Any optax optimiser, in place of Levenberg-Marquardt. It sees parameters of
            about unit size. Each new optimiser object compiles anew.
        max_steps: The most points to price.
        tolerance: The share of the loss that may be left to gain; 1e-8, or 1e-6 for an enclosure.
        throw: If false, a bad start or quote gives NaN and a `status` in place of an error. A
            failure to converge never raises: look at `converged`.

    Fadina, Neufeld and Schmidt, "Affine processes under parameter uncertainty", section 6.3.

    >>> calls = ja.Call([90, 100, 110], 1)
    >>> bid, ask = [10.7, 4.0, 0.95], [13.6, 8.0, 4.3]
    >>> fit = ja.calibrate(ja.BlackScholes(vol=(1, 2)), calls, 100, bid=bid, ask=ask, free=["vol"])
    >>> print(f"{fit.model.vol.low:.2f} {fit.model.vol.high:.2f} {fit.converged}")
    0.10 0.20 True
    """
    model = validation.as_model(model)
    states = validation.as_states(model, state)
    quotes = Quotes(claims, states, bid, ask, weights)
    model, quotes = capture((model, quotes), states.shape[-1:] if model.state_shape else ())
    freedom = Freedom(model, states, free, limits)
    if enclose is not None and model._is_known:
        raise ValueError(
            "A single model has one price, and encloses nothing. Start a parameter as an "
            "interval, such as vol=(0.1, 0.3), or leave enclose out."
        )
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise TypeError(f"optimizer must be such as optax.adam(0.01); got {optimizer!r}.")
    if tolerance is None:
        tolerance = max(1e-8 if enclose is None else 1e-6, 16 * epsilon())
    result, report = _compiled(
        model,
        quotes,
        states,
        freedom,
        None if enclose is None else as_number(enclose, "enclose"),
        as_number(tolerance, "tolerance"),
        method,
        validation.as_key(key),
        optimizer,
        as_count(max_steps, "max_steps"),
    )
    if not throw:
        return result
    if not isinstance(report.failure, Tracer) and report.texts[report.failure.item()][1] in _STARTS:
        # Pricing the start once more names the very parameter.
        for claim in quotes.claims:
            price(model, claim, state, method=method, key=key)
    return report.enforce(result)


_STARTS = {
    f"The start cannot be priced or differentiated. {advice}": status
    for status, advice in {
        Status.INVALID_MODEL: "A parameter is out of range; price(...) names it.",
        Status.INVALID_CLAIM: "A term of a claim is out of range; price(...) names it.",
        Status.INVALID_STATE: "The model cannot be in this state; price(...) says why.",
        Status.NO_PRICE: "It admits an arbitrage; start with k above the Sharpe ratio.",
        Status.NOT_FINITE: "A value or its gradient is not finite; start elsewhere.",
        Status.NOT_CONVERGED: Status.NOT_CONVERGED.message,
    }.items()
}


@jax.custom_jvp
def _constant(number: Array) -> Array:
    return number


@_constant.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "calibrate cannot be differentiated: autodiff would follow the optimiser's path, not the "
        "optimum. Move the quotes and calibrate again, under jax.vmap."
    )


@compiled
def _compiled(
    model: AbstractModel,
    quotes: Quotes,
    states: Array,
    freedom: Freedom,
    share: Scalar | None,
    tolerance: Scalar,
    method: AbstractMethod | None,
    key: PRNGKeyArray | None,
    optimizer: Any,
    max_steps: int,
) -> tuple[Calibration, Report]:
    model, quotes, states = jax.tree.map(
        lambda leaf: _constant(leaf) if eqx.is_inexact_array(leaf) else leaf,
        (model, quotes, states),
    )
    chart = Chart(model, states, freedom)
    targets, checks = quotes.prepared()
    checks += [*chart.checks, require(tolerance >= 0, "tolerance must not be negative.", tolerance)]
    aim = match = Match(targets, single=model._is_known)
    if share is not None:
        message = "enclose is a share of the quotes, above 0 and at most 1, such as 0.9."
        checks.append(require((share > 0) & (share <= 1), message, share))
        aim = Enclose.first(targets, share)

    def located(point: Point) -> tuple[AbstractModel, Array]:
        moved, states = chart(point)
        return moved, states if model.state_shape else states[..., 0]

    def pricer(point: Point) -> tuple[Sides, tuple[Sides, Array]]:
        moved, state = located(point)
        parts = [price(moved, c, state, method=method, key=key, throw=False) for c in quotes.claims]

        def joined(*fields: str) -> Array:
            rows = [jnp.concatenate([getattr(part, f).ravel() for part in parts]) for f in fields]
            return jnp.where(targets.used, jnp.stack(rows), 0)

        status = joined("status").max()
        return joined("lower", "upper"), (joined("lower_error", "upper_error"), status)

    run = descend(
        pricer, chart, aim, optimizer, tolerance, max_steps, validation.any_failed(checks)
    )
    best = run.best
    checks += [require(best.status != code, text, status=code) for text, code in _STARTS.items()]
    report = Report(checks)

    def named(columns: Array) -> dict[str, Array]:
        return {slot.name: columns[..., i] for i, slot in enumerate(chart.slots)}

    errors, undetermined = precision(match, best, chart)
    inside = targets.inside(best.bounds) & (report.failure == 0)
    result = Calibration(
        *located(best.point),
        converged=run.converged & (report.failure == 0),
        estimates=named(chart.values(best.point)),
        standard_errors=named(errors),
        undetermined=named(undetermined),
        residuals=quotes.unpack((best.bounds - targets.prices).T),
        error=jnp.linalg.norm(match.residuals(best.bounds)),
        inside=quotes.unpack(inside),
        share=inside.sum().astype(float) / targets.used.sum(),
        steps=run.steps,
        history=History(run.losses, named(jax.vmap(chart.values)(run.points)), run.stages),
        status=report.status,
    )
    return report.blank(result), report
