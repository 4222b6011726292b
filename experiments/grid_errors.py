"""The default grid's true and reported errors, over random models, scales and payoffs."""

import jax
import numpy as np

from tests.methods.test_pde_errors import SUITE, measure


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print(f"{'':16}{'median':>9}{'worst':>9}{'reported':>10}{'within aim':>12}{'covered':>9}")
    for name, (*_, aim) in SUITE.items():
        true, reported = measure(name)
        sizes = (
            f"{np.median(true):9.0e}{true[np.isfinite(true)].max():9.0e}{np.median(reported):10.0e}"
        )
        print(f"{name:16}{sizes}{np.mean(true <= aim):12.0%}{np.mean(true <= reported):9.0%}")


if __name__ == "__main__":
    main()
