"""What a reader sees in the picture of a chart, checked on the rendered pixels."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_rgb

import tdsjax as tds
from tdsjax.front.plots import style


@pytest.fixture(autouse=True)
def close_figures():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def sloping_chart(quantity="abscissa", **axes):
    """Stable where the first parameter is below 1."""
    abscissa = np.meshgrid(*axes.values(), indexing="ij")[0] - 1.0
    stable, certified = abscissa < 0, np.ones(abscissa.shape, bool)
    if quantity == "count":
        return tds.Chart(axes, stable, certified, unstable=np.where(stable, 0, 2).astype(np.int32))
    return tds.Chart(axes, stable, certified, abscissa, np.zeros_like(abscissa))


def seen_at(ax, *points):
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1, :, :3] / 255

    def name(colour):
        if np.allclose(colour, to_rgb(style.UNCERTIFIED), atol=0.05):
            return "uncertified"
        if np.ptp(colour) < 0.02:
            return "grey"
        return "blue" if colour[2] > colour[0] else "orange"

    return [name(pixels[int(y), int(x)]) for x, y in ax.transData.transform(points)]


@pytest.mark.parametrize("quantity", ["abscissa", "count"])
@pytest.mark.parametrize(
    "axis",
    [
        np.linspace(3, 0, 40),
        np.geomspace(0.01, 3, 40),
        np.random.default_rng(0).permutation(np.repeat(np.linspace(0, 1.7, 40) ** 2, 2)),
    ],
)
def test_stable_is_blue_on_any_axis(quantity, axis):
    ax = sloping_chart(quantity, tau1=axis, gain=np.linspace(0, 1, 5)).plot()
    assert (
        seen_at(ax, (0.5, 0.5), (0.8, 0.1), (1.2, 0.9), (2.5, 0.5)) == ["blue"] * 2 + ["orange"] * 2
    )
    assert (ax.get_xlabel(), ax.get_ylabel()) == (r"$\tau_{1}$", "gain")


@pytest.mark.parametrize(
    ("quantity", "name", "unknown", "infinite"),
    [("abscissa", "abscissa", np.nan, np.inf), ("count", "unstable", tds.UNDECIDED, tds.INFINITE)],
)
def test_special_values_never_look_stable(quantity, name, unknown, infinite):
    chart = sloping_chart(quantity, a=np.linspace(0, 0.9, 10), b=np.linspace(0, 1, 5))
    for row, value in [(2, unknown), (4, infinite), (6, 0)]:
        getattr(chart, name)[row], chart.stable[row] = value, False
    seen = seen_at(chart.plot(), (0.2, 0.5), (0.4, 0.5), (0.6, 0.5), (0.8, 0.5))
    assert seen[:2] == ["grey", "orange"] and seen[2] != "blue" and seen[3] == "blue"


def test_one_uncertified_node_in_millions_is_visible():
    chart = sloping_chart(a=np.linspace(0, 2, 2000), b=np.linspace(0, 1, 2000))
    chart.certified[501, 1234] = False
    ax = chart.plot()
    assert seen_at(ax, (chart.axes["a"][501], chart.axes["b"][1234])) == ["uncertified"]
    assert "not certified (1)" in [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("row", [500, 501, 502])
def test_an_unstable_window_thinner_than_a_pixel_is_drawn(row):
    chart = sloping_chart(a=np.linspace(0, 0.9, 3000), b=np.linspace(0, 1, 3))
    chart.abscissa[row], chart.stable[row] = 0.1, False
    (boundary,) = chart.plot().collections
    np.testing.assert_allclose(boundary.get_paths()[0].vertices[:, 0], row * 3e-4, atol=2e-3)


def test_uncertified_nodes_between_the_panels_are_announced():
    line = np.linspace(0, 2, 30)
    chart = sloping_chart(a=line, b=line, c=line)
    chart.certified[3, :2, 1] = False
    (legend,) = chart.plot()[0, 0].figure.legends
    assert legend.get_texts()[-1].get_text() == "not certified (0, and 2 on other planes)"


def test_one_varied_axis_gives_a_curve_on_the_given_axes():
    ax = plt.subplots()[1]
    assert sloping_chart(a=np.array([2.0, 0.0, 0.5]), b=np.array([7.0])).plot(ax) is ax
    np.testing.assert_equal(ax.lines[0].get_xydata(), [[0, -1], [0.5, -0.5], [2, 1]])
    assert seen_at(ax, (0.3, 0.5), (1.8, -0.5)) == ["blue", "orange"]


def test_a_file_name_is_not_taken_for_axes():
    with pytest.raises(tds.TdsError, match="savefig"):
        sloping_chart(a=np.array([0.0, 2.0])).plot("chart.png")


def test_more_axes_give_panels():
    line = np.linspace(0, 2, 9)
    chart = sloping_chart(a=line, b=line, c=line[:2], d=line[:2])
    panels = chart.plot()
    assert panels[1, 0].get_title() == "$c$ = 0.25, $d$ = 0"
    assert seen_at(panels[1, 0], (0.5, 1), (1.5, 1)) == ["blue", "orange"]
    with pytest.raises(tds.TdsError, match=r"chart.at\(c=..., d=...\)"):
        chart.plot(plt.subplots()[1])


def test_a_notebook_shows_the_summary_and_one_picture():
    shown = sloping_chart(a=np.linspace(2, 3, 4), b=np.linspace(0, 1, 4))._repr_html_()
    assert "0 of 16 nodes stable" in shown and shown.count("data:image/png") == 1
    assert not plt.get_fignums()
