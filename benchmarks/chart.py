"""One bar for each figure: how far it is on the good or the bad side of its goal."""

from pathlib import Path

import matplotlib as mpl
from matplotlib.figure import Figure as Canvas

from benchmarks.measuring import Figure


def draw(figures: list[Figure], file: Path) -> None:
    shown = [figure for figure in reversed(figures) if figure.goal]
    scores = [f.value / f.goal if f.is_floor else f.goal / f.value for f in shown]
    canvas = Canvas(figsize=(10, 1 + 0.3 * len(shown)), layout="constrained")
    axes = canvas.subplots()
    colours = ["#2b7a9b" if figure.is_met else "#c8553d" for figure in shown]
    bars = axes.barh([figure.name.replace("`", "") for figure in shown], scores, color=colours)
    axes.bar_label(bars, [f"{figure.shown} (goal {figure.wanted})" for figure in shown], padding=4, fontsize=8)
    axes.axvline(1, color="black", linewidth=1, zorder=0)
    axes.set(xlim=(0, 1.45 * max(scores)), xlabel="Result relative to its goal: 1 meets it, and more is better")
    axes.spines[["top", "right"]].set_visible(False)
    with mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "mirror"}):
        canvas.savefig(file, metadata={"Date": None, "Creator": None} if file.suffix == ".svg" else None)
