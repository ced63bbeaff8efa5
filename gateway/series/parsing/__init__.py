"""From a file to a curve.

A file passes through `cells`, `layout` (header, blocks and remarks), `time_columns` and `readings`
(clock times), `registers` (`where`), `values` and `named_unit`, `timeline` (zone and order),
`spacing`, `screening`, `counters` and `gaps`, as `load` and `column_loading` call them.
"""
