"""The look that every figure shares. Nothing here imports pyplot or changes `rcParams`."""

import io
import threading
from typing import Any

from matplotlib import font_manager, rcParams
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, SKY, GREEN, ORANGE, VERMILION, PURPLE = "#0072b2", "#56b4e9", "#009e73", "#e69f00", "#d55e00", "#cc79a7"
INK, GREY, PALE = "#222222", "#8c8c8c", "#e2e2e2"
GREEN_TEXT, RED_TEXT = "#00664b", "#9c2a00"
"""Darker than the palette's, so that small text can be read."""

KIND_COLOURS = {"v_lower": BLUE, "v_upper": VERMILION, "q_lower": GREEN, "q_upper": PURPLE, "v_joint": INK}
SET_COLOURS = {"in": GREY, "out": BLUE, "unity_pf": ORANGE, "deterministic": PURPLE, "volt_var": GREEN}

SIZE_INCHES = (9.0, 3.8)
STAMP = "synthetic data"

LOCK = threading.RLock()
"""Hold it while building or saving a figure: matplotlib's text parser and caches are shared by threads."""


def figure(width: float = SIZE_INCHES[0], height: float = SIZE_INCHES[1]) -> Figure:
    """An empty figure of that size in inches, which needs no display and no closing."""
    return Figure(figsize=(width, height), layout="constrained")


def png(drawn: Figure, dpi: int = 150) -> bytes:
    """The figure as a PNG file. Equal figures give equal bytes."""
    content = io.BytesIO()
    with LOCK:
        drawn.set_dpi(dpi)
        # `savefig` would draw a figure with a layout twice.
        FigureCanvasAgg(drawn).print_png(
            content, metadata={"Software": None}, pil_kwargs={"compress_level": 3}
        )
    return content.getvalue()


def safe(text: object, longest: int | None = None) -> str:
    """A user's text, to be drawn as it stands, in at most `longest` characters.

    A dollar sign starts no formula, and a character that the font lacks is given by its code point, where
    matplotlib would draw a box and warn. Long names lose their middle, since they tend to differ at the end.
    """
    shown = "".join(c if _drawable(c) else ascii(c)[1:-1] for c in str(text))
    if longest is not None and len(shown) > longest:
        head = (longest - 1) // 2
        shown = f"{shown[:head]}…{shown[len(shown) - (longest - 1 - head) :]}"
    return shown.replace("$", r"\$")


def _drawable(character: str) -> bool:
    if not character.isprintable() or character.isascii():
        return character.isprintable()
    wanted = (font_manager.FontProperties(family=[family]) for family in rcParams["font.family"])
    fonts = (font_manager.get_font(font_manager.findfont(properties)) for properties in wanted)
    return any(font.get_char_index(ord(character)) for font in fonts)


def stamp(target: Axes | Figure) -> None:
    """Say "synthetic data" at the top right of one axes, or of a whole figure."""
    look: dict[str, Any] = {"color": VERMILION, "fontsize": 9, "fontstyle": "italic"}
    if isinstance(target, Axes):
        target.set_title(STAMP, loc="right", y=1, **look)
    else:
        target.text(0.995, 0.995, STAMP, ha="right", va="top", **look)


def tidy(ax: Axes) -> None:
    """A light grid behind the data, and no box around it."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", color=GREY, alpha=0.25, linewidth=0.6)
    ax.set_axisbelow(True)


def title(ax: Axes, text: str) -> None:
    ax.set_title(text, loc="left", y=1)  # a given height spares matplotlib from measuring every label


def legend(ax: Axes, **options: Any) -> None:
    """A legend to the right of the axes, where it hides no data."""
    ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize=9, **options)
