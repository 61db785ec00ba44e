"""Data as a notebook shows them."""

import html
from collections.abc import Callable
from typing import TYPE_CHECKING

from jaxrel._core.record import is_concrete

if TYPE_CHECKING:
    import pandas as pd


def as_html(data: object, to_frame: Callable[[], "pd.DataFrame"], axes: int) -> str | None:
    """The first and the last rows. It is None for a batch, or for traced data, which then show as text."""
    if axes > 1 or not is_concrete(data):
        return None
    return f"<div><b>{html.escape(repr(data))}</b>{to_frame().to_html(max_rows=10, border=0)}</div>"
