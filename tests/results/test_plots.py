import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.font_manager import fontManager

import bayes_mrdd as mrdd
from bayes_mrdd.results import fonts
from tests.support import sharp


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def line(figure, label):
    return next(x for x in figure.axes[0].lines if x.get_label().startswith(label))


def test_forest_shows_each_sites_numbers_beside_its_label(house_fit):
    figure = house_fit.plot.forest()
    sites = house_fit.sites().loc[[label.get_text() for label in figure.axes[0].get_yticklabels()]]
    np.testing.assert_array_equal(line(figure, "Shrunken").get_xdata(), sites["estimate"])
    np.testing.assert_array_equal(line(figure, "Raw").get_xdata(), sites["raw"])


def test_rd_lines_jump_by_the_effect_at_the_cutoff(house_fit):
    _, control, _, treated, _ = house_fit.plot.rd().axes[0].lines
    jump = treated.get_xydata()[0] - control.get_xydata()[0]
    assert control.get_xdata()[0] == 0.5
    assert list(jump) == pytest.approx([0, house_fit.summary().loc["effect", "estimate"]])


def test_effect_sd_shows_two_densities(house_fit):
    figure = house_fit.plot.effect_sd()
    x, posterior = line(figure, "Posterior").get_data()
    mean = house_fit.summary().loc["effect_sd", "estimate"]
    assert np.trapezoid(x * posterior, x) == pytest.approx(mean, rel=0.01)
    x, prior = line(figure, "Prior").get_data()
    scale = house_fit.priors["effect_sd"].parameters["sigma"]
    np.testing.assert_allclose(prior, 0.75 / scale * (1 + (x / scale) ** 2 / 4) ** -2.5)


def test_users_text_is_not_read_as_mathematics(frame):
    frame["site"] = [rf"$\bad{site}$" for site in frame["site"]]
    estimate = sharp(frame.assign(**{"$x^$": frame["outcome"]}), outcome="$x^$").reference("meta")
    for draw in (estimate.plot.rd, estimate.plot.forest):
        figure, ax = plt.subplots()
        assert draw(ax=ax) is figure
        figure.savefig(io.BytesIO())


def named(frame, name):
    return sharp(frame.assign(site=name + frame["site"].astype(str))).reference("firc1")


@pytest.mark.filterwarnings("error:Glyph")
def test_a_script_that_the_usual_font_lacks_is_drawn_in_another(frame):
    """Of Matplotlib's own fonts, only STIX has this hiragana."""
    figure = named(frame, "の").plot.forest()
    figure.savefig(io.BytesIO())
    assert all(x.get_text().startswith("の") for x in figure.axes[0].get_yticklabels())


@pytest.mark.filterwarnings("error:Glyph")
def test_with_no_font_for_a_script_there_is_one_note(frame, monkeypatch):
    own = [x for x in fontManager.ttflist if x.name.startswith("DejaVu")]
    monkeypatch.setattr(fontManager, "ttflist", own)
    monkeypatch.setattr(fonts, "_installed", fonts._installed.__wrapped__)
    with pytest.warns(mrdd.MrddWarning, match="No installed font") as heard:
        figure = named(frame, "北").plot.forest()
    figure.savefig(io.BytesIO())
    assert len(heard) == 1
    assert figure.axes[0].get_yticklabels()[0].get_text().startswith("[5317]")
