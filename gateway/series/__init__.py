"""Prices, powers and temperatures over time, read from files as people have them.

`open_series` turns a site file's number or `SeriesSpec` into a `Series`. Ask that for `means` over
steps, and show its `notes_between` the same times: they say what was filled or dropped.
`parsing` reads the files, and `feeds` asks live services.
"""

from gateway.series.file_series import open_series
from gateway.series.series import Series
from gateway.series.spec import SeriesSpec

__all__ = ["Series", "SeriesSpec", "open_series"]
