"""Long names in the terminal, and short axes in figures."""

import pytest

from rakempc.experiments.report.plotting import as_png, logarithmic, panels
from rakempc.experiments.report.tables import Grid
from rakempc.experiments.report.terminal import print_grid

NAME = "cut_in-guarded-policy.weights.collision=312.5-policy.model.margin_along=-0.25"


@pytest.mark.parametrize("widest", range(24, 80, 5))
def test_a_long_name_breaks_between_its_words(widest, capsys):
    print_grid(Grid(["point", "m"], [[(NAME, ""), ("85.2", "[84, 86]")]]), "title", widest)
    lines = capsys.readouterr().out.splitlines()
    pieces = [line.split()[0] for line in lines[3:] if line[:1].strip()]
    assert max(map(len, lines)) <= widest
    assert "".join(pieces) == NAME
    for word in ("cut_in", "guarded", "weights", "collision", "312.5", "margin_along", "-0.25"):
        assert any(word in piece for piece in pieces), pieces


def test_settings_break_at_their_spaces(capsys):
    settings = ["weights.collision=248.0", "model.margin_along=0.96", "model.headway=0.037"]
    print_grid(Grid(["settings"], [[(" ".join(settings), "")]]), "title", 34)
    assert capsys.readouterr().out.split()[-3:] == settings


def test_a_word_that_is_too_long_loses_no_letter(capsys):
    print_grid(Grid(["point"], [[("a-" + "道" * 40 + "-b", "")]]), "title", 30)
    assert capsys.readouterr().out.count("道") == 40


@pytest.mark.parametrize("times", [(2.2, 4.9), (0.8, 5.5), (0.4, 30), (0.03, 2000)])
def test_a_logarithmic_axis_has_a_scale(times):
    with panels(1) as (figure, (axes,)):
        axes.plot(times)
        logarithmic(axes.yaxis)
        as_png(figure)
    low, high = axes.get_ylim()
    labels = [label.get_text() for label in axes.get_yticklabels(which="both")]
    assert 2 <= sum(low <= float(label) <= high for label in labels if label) <= 10
