"""Both bounds of 100,000 CIR bonds, against one model's bond in QuantLib from Python."""

import jax
import numpy as np
import QuantLib as ql

import jaxaffine as ja

from .harness import compare, measure, report

COUNT = 100_000


def main() -> None:
    ranges = [0.5, 0.005, 0.015], [30, 0.08, 0.02]
    maturities, rates, levels = np.random.default_rng(0).uniform(*ranges, (COUNT, 3)).T

    def bounds(maturity: jax.Array, rate: jax.Array, b0: jax.Array) -> tuple[jax.Array, ...]:
        model = ja.CIR(b0=(b0, 0.025), b1=(-0.6, -0.4), a1=(0.004, 0.01))
        result = ja.price(model, ja.ZeroCouponBond(maturity), rate)
        return result.lower, result.upper

    def corner(b0: float) -> ql.CoxIngersollRoss:
        return ql.CoxIngersollRoss(0.03, b0 / 0.6, 0.6, 0.1)

    arrays = [jax.numpy.asarray(x) for x in (maturities, rates, levels)]
    rows = list(zip(maturities.tolist(), rates.tolist(), levels.tolist(), strict=True))
    one_set, own_sets, bond = jax.jit(bounds), jax.jit(jax.vmap(bounds)), corner(0.015).discountBond
    for name, ours, peer in (
        (
            "one set for all bonds",
            lambda: one_set(*arrays[:2], 0.015),
            lambda: [bond(0, maturity, rate) for maturity, rate, _ in rows],
        ),
        (
            "a set for each bond",
            lambda: own_sets(*arrays),
            lambda: [corner(b0).discountBond(0, maturity, rate) for maturity, rate, b0 in rows],
        ),
    ):
        own, theirs = measure(ours), measure(lambda peer=peer: np.array(peer()), repeats=3)
        np.testing.assert_allclose(own.result[1], theirs.result, 1e-11)
        report(f"{name}: jaxaffine, two bounds", own)
        report(f"{name}: QuantLib, one price", theirs)
        compare(name, own.median, theirs.median, 50)


if __name__ == "__main__":
    main()
