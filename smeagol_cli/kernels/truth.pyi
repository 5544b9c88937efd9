from typing import Any

from numpy.typing import NDArray

def format_rows(columns: dict[str, NDArray[Any]], texts: dict[str, list[bytes]]) -> bytes:
    """Return lines of CSV for contiguous int64 and float64 columns.

    The column "time" gets 14 significant digits, and other numbers three decimals. NaN leaves a cell empty.
    A column that is named in `texts` holds indices into that list of cells.
    """
