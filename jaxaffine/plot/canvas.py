from typing import Any

from matplotlib.axes import Axes


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    # pyplot picks a window system, which a caller with axes of its own may not have.
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def literal(text: Any) -> str:
    """Text that matplotlib will not read as mathematics, or hide from a legend."""
    text = str(text).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def label(ax: Axes, x: Any, y: Any) -> Axes:
    ax.set(xlabel=literal(x), ylabel=literal(y))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)
    return ax
