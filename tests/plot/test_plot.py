import io

import jax
import numpy as np
import pytest
import xarray
from matplotlib.figure import Figure

import jaxaffine as ja
from jaxaffine import plot
from tests.cases import CIR_BOX, KEY, butterfly, market

STOCK = ja.BlackScholes(vol=(0.15, 0.25), rate=0.1)


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.savefig(io.BytesIO())


def test_bands_draw_both_bounds_and_take_labels_literally(ax):
    yields = ja.yield_curve(ja.CIR(**CIR_BOX), [1, 5], 0.03)
    plot.yield_band([1, 5], yields, ax=ax, label="_a $x^$")
    np.testing.assert_allclose(
        [line.get_ydata() for line in ax.lines], [yields.upper, yields.lower]
    )
    assert len(ax.get_legend().get_texts()) == 1
    plot.survival_band([1, 5], yields, ax=ax)
    plot.calibration_fit([1, 5], yields, bid=[0.02, 0.03], ask=[0.04, 0.05], ax=ax)
    np.testing.assert_allclose(ax.containers[0].lines[0].get_ydata(), [0.03, 0.04])
    with pytest.raises(ValueError, match="one bound for each x"):
        plot.band([1, 2, 3], yields, ax=ax)


@pytest.mark.slow
def test_the_control_shows_the_two_volatilities(ax):
    plot.control(ja.solve(STOCK, butterfly(), 100), ax=ax)
    assert set(np.unique(ax.collections[0].get_array().round(9)).tolist()) == {0.15, 0.25}


def test_the_worst_drift_lies_on_the_outline_and_the_terms_add_up(ax):
    held = ja.hedge(market(), ja.Call(100, 1, asset=1), [100, 100])
    plot.ellipsoid(market(), [100, 100], held, ax=ax)
    assert np.hypot(*(ax.patches[0].get_xy() - held.drift_distortion).T).min() < 0.3
    ax.clear()
    plot.hedge_terms([0, 1], jax.tree.map(lambda x: np.stack([x, x]), held), ax=ax)
    *terms, total = (line.get_ydata() for line in ax.lines)
    np.testing.assert_allclose(sum(terms), total)


@pytest.mark.slow
def test_pnl_has_a_histogram_for_each_strategy(ax):
    paths = ja.simulate(ja.BlackScholes(vol=0.2), 100, 0.25, key=KEY)
    assert len(plot.pnl(ja.backtest(STOCK, butterfly(), paths), ax=ax).patches) == 4


def test_a_heat_map_puts_the_first_dimension_across(ax):
    values = np.arange(6.0).reshape(2, 3)
    dataset = xarray.Dataset(
        {"model_risk": (("k", "corr"), values)}, {"k": [1, 2], "corr": [0, 0.1, 0.2]}
    )
    plot.heat_map(dataset, ax=ax)
    np.testing.assert_array_equal(ax.collections[0].get_array(), values.T)
    assert ax.get_xlabel() == "k"


def test_a_heat_map_orders_the_values_that_were_swept(ax):
    ks, corrs = np.array([2, 1, 3]), np.array([0.2, 0])
    dataset = xarray.Dataset(
        {"sum": (("k", "corr"), ks[:, None] + corrs)}, {"k": ks, "corr": corrs}
    )
    plot.heat_map(dataset, "sum", ax=ax)
    np.testing.assert_allclose(ax.collections[0].get_array(), [[1, 2, 3], [1.2, 2.2, 3.2]])
