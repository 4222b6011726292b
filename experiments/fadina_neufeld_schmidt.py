"""Figures 1 to 3 of Fadina, Neufeld and Schmidt, "Affine processes under parameter uncertainty".

Our copy lacks the parameters of Figures 1 and 3 and the maturity of Figure 2. We chose one year,
and Figure 2's box with a0 no lower than 0.02.
"""

import numpy as np

import jaxaffine as ja
from jaxaffine import plot

from .figures import chart

DRIFTS = {"b0": (0.05, 0.15), "b1": (-1.0, -0.5)}
VASICEK = ja.Vasicek(**DRIFTS, a0=(0.02, 0.08))
STATES = np.linspace(-1, 1.5, 51)


def main() -> None:
    with chart("fadina_neufeld_schmidt", 2, 2) as (first, second, call, fly):
        moment, states = ja.ExponentialMoment(1, 1), np.linspace(-1, 0.6, 51)
        first.plot(states, ja.expectation(VASICEK, moment, states).upper, label="nonlinear")
        for b1, side in ((-1.0, states <= 0), (-0.5, states >= 0)):
            corner = ja.expectation(ja.Vasicek(b0=0.15, b1=b1, a0=0.08), moment, states).upper
            first.plot(states[side], corner[side], "--", label=f"high corner with b1 = {b1}")
        first.set(title="Figure 1: upper expectation of exp(X)", xlabel="state")
        first.legend(frameon=False)

        for model, states in (
            (ja.Affine(**DRIFTS, a0=(0, 0.08), a1=(0, 0.2)), STATES[10:41]),
            (ja.Vasicek(**DRIFTS, a0=(0, 0.08)), STATES[10:41]),
            (ja.CIR(**DRIFTS, a1=(0, 0.2)), np.linspace(0, 1, 31)),
        ):
            upper = ja.expectation(model, ja.Call(0.5, 1), states, throw=False).upper
            second.plot(states, upper, label=type(model).__name__)
        second.set(title="Figure 2: upper call, strike 0.5", xlabel="state")
        second.legend(frameon=False)

        butterfly = ja.Call(-0.2, 1) - 2 * ja.Call(0.3, 1) + ja.Call(0.8, 1)
        for ax, name, claim in ((call, "call", ja.Call(0.1, 1)), (fly, "butterfly", butterfly)):
            bounds = ja.expectation(VASICEK, claim, STATES)
            middle = ja.expectation(ja.Vasicek(b0=0.1, b1=-0.75, a0=0.05), claim, STATES)
            ax.plot(STATES, middle.upper, "k--", label="no uncertainty")
            plot.band(STATES, bounds, ax=ax, label="bounds").set_title(f"Figure 3: {name}")
            print(f"The {name}'s model risk is largest at {STATES[bounds.model_risk.argmax()]:.2f}")


if __name__ == "__main__":
    main()
