"""What an axis shows. Metrics are described with these, so this file loads no Matplotlib."""

from collections.abc import Callable
from typing import Any, NamedTuple

Row = dict[str, Any]  # A row of a table of results, by column.
ENDS = "", "_low", "_high"  # Of the names of a column and of the limits of its interval.
CURVE = " curve"  # In a row to draw, the label of its curve, if that is not its method.


def curve_of(row: Row) -> str:
    """Return the label of the curve that `row` belongs to."""
    return str(row[CURVE] if CURVE in row else row["method"])


class Quantity(NamedTuple):
    """A column of results and the label of its axis.

    Attributes:
        is_probability: The axis is logarithmic, and a zero is drawn as its upper limit.
        only_falls: After the first such limit, the others of a curve say nothing new.
        quotes_row: The label has fields, such as ``{reference}``, and is plain text.
        is_proved: Tells the rows whose value is exact from those where it is a lower bound.
    """

    column: str
    label: str
    is_probability: bool = False
    only_falls: bool = False
    quotes_row: bool = False
    is_proved: Callable[[Row], bool] | None = None
