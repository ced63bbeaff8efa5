"""From a file to a curve.

A file passes through `cells`, `layout` (header, blocks and remarks), `time_columns` and `readings`
(clock times), `values` (numbers), `timeline` (zone and order), `spacing`, `screening`, `counters`
and `gaps`, in the order that `load` and `column_loading` call them.
"""
