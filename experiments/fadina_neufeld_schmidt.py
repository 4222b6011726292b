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
STATES = np.arange(-20, 31) / 20


def main() -> None:
    with chart("fadina_neufeld_schmidt", 2, 2) as (first, second, call, fly):
        moment, states = ja.ExponentialMoment(1, 1), (np.arange(51) - 30) / 30
        first.plot(states, ja.expectation(VASICEK, moment, states).upper, label="nonlinear")
        for b1, side in ((-1.0, states <= 0), (-0.5, states >= 0)):
            corner = ja.expectation(ja.Vasicek(b0=0.15, b1=b1, a0=0.08), moment, states).upper
            first.plot(states[side], corner[side], "--", label=f"high corner with b1 = {b1}")
        first.set(title="Figure 1: upper expectation of exp(X)", xlabel="state")
        first.legend(frameon=False)

        # A call's upper bound takes the highest variance, whatever the lowest is.
        uppers = {}
        for model, states in (
            (ja.Affine(**DRIFTS, a0=0.08, a1=0.2), STATES[10:41]),
            (ja.Vasicek(**DRIFTS, a0=0.08), STATES[10:41]),
            (ja.CIR(**DRIFTS, a1=0.2), STATES[20:41]),
        ):
            name = type(model).__name__
            uppers[name] = ja.expectation(model, ja.Call(0.5, 1), states).upper
            second.plot(states, uppers[name], label=name)
        lead = uppers["CIR"] - uppers["Vasicek"][10:]
        above = int(np.argmax(lead > 0))
        crossing = np.interp(0, lead[above - 1 : above + 1], STATES[19 + above : 21 + above])
        print(f"The CIR call is above the Vasicek call from {crossing:.2f}")
        second.set(title="Figure 2: upper call, strike 0.5", xlabel="state")
        second.legend(frameon=False)

        butterfly = ja.Call(-0.2, 1) - 2 * ja.Call(0.3, 1) + ja.Call(0.8, 1)
        for ax, name, claim in ((call, "call", ja.Call(0.1, 1)), (fly, "butterfly", butterfly)):
            bounds = ja.expectation(VASICEK, claim, STATES)
            middle = ja.expectation(ja.Vasicek(b0=0.1, b1=-0.75, a0=0.05), claim, STATES)
            ax.plot(STATES, middle.upper, "k--", label="no uncertainty")
            plot.band(STATES, bounds, ax=ax, label="bounds").set_title(f"Figure 3: {name}")
            print(f"The {name}'s model risk is largest at {STATES[bounds.model_risk.argmax()]:.2f}")
        known_speed = ja.Vasicek(b0=(0.05, 0.15), b1=(-0.75, -0.75), a0=(0.02, 0.08))
        risk = ja.expectation(known_speed, butterfly, STATES).model_risk
        print(f"With b1 known, the butterfly's is largest at {STATES[risk.argmax()]:.2f}")


if __name__ == "__main__":
    main()
