import math

import matplotlib
import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import simtorch as st
from simtorch import plots

LAM = 0.01
FEED, ATOMS = st.Grid(1, 1, LAM / 2), st.Grid(16, 12, LAM / 2)


def panel():
    return Figure().add_subplot()


def focused(point, convention=None):
    """A layer whose paths from the feed to a point are all in phase, written without the library's waves."""
    stack = st.MetasurfaceStack(st.MetasurfaceLayer(FEED, ATOMS, 4 * LAM, LAM, convention=convention))
    places = torch.nn.functional.pad(ATOMS.positions(), (0, 1))
    path = sum((places - torch.tensor(end)).norm(dim=-1) for end in ([0, 0, -4 * LAM], point))
    stack.set_phases((1 if convention == "engineering" else -1) * math.tau * (path / LAM % 1))
    return stack


def brightest(ax):
    (image,) = ax.images
    values, (left, right, bottom, top) = image.get_array(), image.get_extent()
    row, column = np.unravel_index(values.argmax(), values.shape)
    return left + (column + 0.5) / values.shape[1] * (right - left), bottom + (row + 0.5) / len(values) * (
        top - bottom
    )


@pytest.mark.parametrize("convention", ["physics", "engineering"])
def test_beams_point_where_the_stack_was_aimed(convention):
    stack = focused([40.0, -30.0, math.sqrt(7500)], convention)
    assert brightest(plots.plot_beam_map(stack, ax=panel())) == pytest.approx((0.4, -0.3), abs=0.015)
    (line,) = plots.plot_beam_cut(stack, ax=panel(), azimuth_deg=math.degrees(math.atan2(-3, 4))).lines
    assert line.get_xdata()[line.get_ydata().argmax()] == pytest.approx(30, abs=0.5)


def test_the_cut_shows_a_focus_at_its_place():
    ax = plots.plot_field_cut(focused([0.015, 0, 0.03]), ax=panel())
    ax.images[0].get_array()[:, :100] = -99  # the feed and the layer
    assert brightest(ax) == pytest.approx((70, 15), abs=4)


def test_layers_show_the_chosen_designs_rounded_phases_and_fields():
    grid = st.Grid(3, 2, LAM / 2)
    stack = st.MetasurfaceStack(
        st.PhaseScreen(grid, 2, batch_shape=(2,)),
        st.MetasurfaceLayer(grid, grid, LAM, LAM, 2, batch_shape=(2,)),
    )
    stack.set_phases(torch.tensor([[0.0] * 12, [0.1, 1.5, 3.1, 0, 0, -1.5] * 2]))
    shown = plots.plot_phases(stack, panel(), index=1).images[0].get_array()
    assert np.allclose(shown[:, -3:], [[0, 90, 180], [0, 0, 270]], atol=1e-3)
    levels = plots.plot_fields(stack, 4, panel(), index=1).images[0].get_array()
    second = stack[1].diffraction[:, 4].abs().view(2, 3)
    assert np.allclose(levels[:, -3:], 20 * second.log10(), atol=1e-3)
    (marks,) = plots.plot_geometry(stack, panel()).lines
    assert np.allclose(marks.get_xydata(), [[z, x] for z in (0, 10) for x in (-5, 0, 5)])


def test_matrices_and_curves_are_drawn_on_a_new_axis_from_any_tensor():
    matplotlib.use("agg")
    matrix = torch.tensor([[1e-25j, 1e-26], [0, 1e-25]], requires_grad=True).conj()
    assert plots.plot_operator(matrix).images[0].get_array()[0, 1] == pytest.approx(-20)
    leaks = plots.plot_leakage([[1, 0.02], [0.2, 3]]).images[0].get_array()
    assert np.allclose(leaks.compressed(), [-20, -10])
    curve, level = plots.plot_convergence([1.0, 3.0], references={"$bound": 4}).lines
    assert (list(curve.get_ydata()), level.get_ydata()[0]) == ([1, 3], 4)
    curve.figure.canvas.draw()
    matplotlib.pyplot.close("all")


@pytest.mark.parametrize(
    ("plot", "named"),
    [
        (plots.plot_geometry, "gap"),
        (plots.plot_field_cut, "Diffraction"),
        (plots.plot_beam_map, "wavelength"),
        (lambda stack, ax: plots.plot_fields(stack, 5, ax), "input's number"),
        (lambda stack, ax: plots.plot_phases(stack, ax, index=1), "index"),
    ],
)
def test_what_cannot_be_drawn_is_refused(plot, named):
    with pytest.raises(st.InputError, match=named):
        plot(st.MetasurfaceStack(st.MetasurfaceLayer.after(st.LinearHop(torch.eye(2)))), ax=panel())
