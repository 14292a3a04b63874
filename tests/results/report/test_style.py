import pytest

from ccopf.results.report import style


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("a$b$", r"a\$b\$"),
        ("Müller ε", "Müller ε"),
        ("変\n", r"\u5909\n"),
        ("transformer_1234567", "trans…234567"),
    ],
)
def test_safe_text(text, shown):
    assert style.safe(text, 12) == shown


@pytest.mark.filterwarnings("error")
def test_any_name_is_drawn_without_a_warning():
    figure = style.figure(2, 1)
    for name in (r"$\frac$", r"\$a$ $\x$", "変電所", "\udcff\0\t"):
        figure.text(0, 0, style.safe(name))
    assert style.png(figure).startswith(b"\x89PNG")


def test_a_whole_figure_can_be_stamped():
    figure = style.figure()
    style.stamp(figure)
    assert [text.get_text() for text in figure.texts] == ["synthetic data"]
