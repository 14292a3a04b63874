"""Draw the README's picture, from the plan of the bundled study.

Run: python scripts/draw_ladder.py
"""

import tempfile
from pathlib import Path

import matplotlib

import ccopf

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        figure = ccopf.Study(report=False).plan(folder).plot("ladder").figure
    # Text stays text, so that a test can read the figures.
    matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "ladder"})
    figure.savefig(Path(__file__).parents[1] / "docs/ladder.svg", metadata={"Date": None})
