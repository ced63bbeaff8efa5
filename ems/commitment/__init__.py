"""An hourly exchange committed to the grid, and the buildings' help in keeping to it.

`grid.imbalance` prices each hour's deviation in the site's plan, and what is left becomes a
`request`. The coordinator shares that out by `sharing`, and each building answers as a
`participant`. `central` is the reference for that sharing, and `ledger` keeps the accounts.

Nothing is imported here, so that the coordinator's side loads no device model.
"""
