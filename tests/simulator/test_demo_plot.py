import io

import pytest

from sim_camera.demo_plot import draw
from sim_camera.seeds import seeded


@pytest.mark.parametrize("names", [[""], ["_A-$B", "$^-$"], [f"pair {n}" for n in range(28)]])
def test_a_legend_explains_the_colour_and_the_style_of_every_line(names):
    paths_nm = seeded(0).normal(size=(50, len(names)))
    figure = draw(paths_nm, paths_nm / 10, names, 0.02, 1000)
    figure.savefig(io.BytesIO(), format="png")
    for axes in figure.axes:
        samples = [line for legend in (axes.get_legend(), *figure.legends) for line in legend.get_lines()]
        for line in axes.get_lines():
            assert line.get_color() in [sample.get_color() for sample in samples]
            assert line.get_linestyle() in [sample.get_linestyle() for sample in samples]
    if len(names) > 1:
        (legend,) = figure.legends
        assert [text.get_text().strip().replace("\\", "") for text in legend.get_texts()] == names
        assert len({line.get_color() for line in legend.get_lines()}) == len(names)
