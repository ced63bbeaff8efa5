"""From a file to a curve.

A file passes through `cells`, `table` (header), `time_columns` and `readings` (clock times),
`values` (numbers), `timeline` (zone and order), `spacing`, `screening` and `gaps`, in the order
that `load` calls them.
"""
