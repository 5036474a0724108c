"""matplotlib in one style, with no window and no change to the user's own settings."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from io import StringIO
from typing import Any

from matplotlib import style
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, LogFormatterMathtext
from matplotlib.transforms import offset_copy

from dice.terminal import printable

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#555555")
_WIDTH_INCHES = 9.5
_LEGEND_CHARACTERS_PER_INCH = 13
_UNDER_THE_AXIS = 34  # points, for the ticks and their label
_STYLE: dict[Any, Any] = {
    "axes.prop_cycle": f"cycler(color={COLOURS})",
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10.5,
    "axes.grid": True,
    "axes.axisbelow": True,
    "figure.constrained_layout.h_pad": 0.08,
    "font.size": 9,
    "grid.color": "#e8e8e8",
    "legend.frameon": False,
    "svg.fonttype": "none",  # the browser has fonts for scripts that matplotlib lacks
    "svg.hashsalt": "dice",  # the same run gives the same bytes
    "text.parse_math": False,  # a label may hold dollar signs
}


@contextmanager
def canvas(height: float) -> Iterator[Figure]:
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield Figure(figsize=(_WIDTH_INCHES, height), layout="constrained")


def to_svg(figure: Figure) -> str:
    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        if isinstance(axis.get_major_formatter(), LogFormatterMathtext):  # it writes maths, which is off
            axis.set_major_formatter("{x:g}")
        if isinstance(axis.get_minor_formatter(), LogFormatterMathtext):
            axis.set_minor_formatter(LogFormatter())
    text = StringIO()
    figure.savefig(text, format="svg", metadata={"Date": None, "Creator": None})
    return printable(text.getvalue())


def legend(axes: Any, handles: Sequence[Any] = (), labels: Sequence[str] = ()) -> None:
    """Under the plot, where it can hide no data. By default it has everything with a label."""
    if not handles:
        handles, labels = axes.get_legend_handles_labels()
    labels = labels or [handle.get_label() for handle in handles]
    room = _LEGEND_CHARACTERS_PER_INCH * _WIDTH_INCHES / axes.get_gridspec().ncols
    widths = sorted((len(label) + 6 for label in labels), reverse=True)
    columns = max((count for count in range(1, len(labels) + 1) if sum(widths[:count]) <= room), default=1)
    under = offset_copy(axes.transAxes, axes.figure, y=-_UNDER_THE_AXIS, units="points")
    place = {"loc": "upper left", "bbox_to_anchor": (0, 0), "bbox_transform": under, "borderaxespad": 0}
    axes.legend(handles, labels, ncols=columns, borderpad=0, columnspacing=1.2, handlelength=1.6, **place)


def or_nan(value: float | None) -> float:
    """JSON stores a missing figure as null, and a plot leaves it out as NaN."""
    return math.nan if value is None else value


def threshold(axes: Any, value: float, label: str) -> None:
    """Mark a level that a curve is judged against."""
    axes.axhline(value, color="#444444", linestyle="--", linewidth=1, label=label)
