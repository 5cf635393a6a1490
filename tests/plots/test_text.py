import io

import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager
from matplotlib.figure import Figure

from simtorch.plots import text
from simtorch.plots.text import add_letters, as_label, choose_fonts

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def installed(monkeypatch):
    """The paths of the system's fonts: none, until a test adds one."""
    paths = []
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: paths)
    monkeypatch.setattr(font_manager.fontManager, "ttflist", list(font_manager.fontManager.ttflist))
    text._fallbacks.cache_clear()
    yield paths
    text._fallbacks.cache_clear()


def width(label):
    """Of the drawn label, in units of the font's size."""
    figure = Figure(dpi=72)
    drawn = figure.text(0, 0.5, as_label(label), fontsize=100)
    choose_fonts(figure)
    figure.savefig(io.BytesIO(), format="png")
    return drawn.get_window_extent().width / 100


def wide_font(path):
    """A font whose one character, 发, is a bar three times as wide as the font's size."""
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0))
    for corner in ((0, 500), (3000, 500), (3000, 0)):
        pen.lineTo(corner)
    pen.closePath()
    font, glyphs = FontBuilder(1000), dict.fromkeys((".notdef", "bar"), pen.glyph())
    font.setupGlyphOrder(list(glyphs))
    font.setupCharacterMap({ord("发"): "bar"})
    font.setupGlyf(glyphs)
    font.setupHorizontalMetrics(dict.fromkeys(glyphs, (3000, 0)))
    font.setupHorizontalHeader(ascent=800, descent=-200)
    font.setupNameTable({"familyName": "Wide", "styleName": "Regular"})
    font.setupOS2()
    font.setupPost()
    font.save(path)
    return str(path)


@pytest.mark.parametrize(
    ("written", "given"),
    [
        (r"Gap $d/\lambda$", r"Gap $d/\lambda$"),
        ("Cost in $", r"Cost in \$"),
        ("$5 to $10", r"\$5 to \$10"),
        ("$5-$10", r"\$5-\$10"),
        ("$x^$", r"\$x^\$"),
        (r"$\nothing$ and $x$", r"\$\nothing\$ and $x$"),
        (r"$x$ in \$", r"$x$ in \$"),
        ("$x$ in $", r"$x$ in \$"),
        ("$$", r"\$\$"),
        ("$x$$y$", "$x$$y$"),
        (r"a\\$x$", r"a\\$x\$"),
        ("two\nlines\udcff", r"two lines\udcff"),
    ],
)
def test_only_valid_mathematics_is_mathematics_and_all_can_be_drawn(written, given):
    assert as_label(written) == given
    assert width(written) > 0


def test_mathematics_is_typeset():
    assert width(r"$\lambda$") == pytest.approx(width("λ"), abs=0.1)


@pytest.mark.parametrize(("label", "others"), [("发发", 0), ("发发$x$", 0.6)])
def test_an_installed_font_fills_in_missing_characters(label, others, installed, tmp_path):
    (tmp_path / "damaged.ttf").write_text("no font")
    installed += [str(tmp_path / "damaged.ttf"), wide_font(tmp_path / "wide.ttf")]
    assert width(label) == pytest.approx(6 + others, abs=0.15)


def test_without_a_font_the_warning_has_the_remedy():
    with pytest.warns(UserWarning, match="install one") as caught:
        assert as_label("发射 power") == r"\u53d1\u5c04 power"
    assert len(caught) == 1


def test_a_lone_panel_gets_no_letter():
    add_letters([lone := Figure().subplots()])
    assert not lone.get_title("left")
