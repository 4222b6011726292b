"""Known values that the tests and the experiments share. It imports neither, and is not shipped.

`oracles`, `gaussian`, `monotone`, `held` and `explicit` compute values without the library.
`families`, `baskets` and `histories` pose problems to the library whose true answers are known.
"""
