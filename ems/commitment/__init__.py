"""An hourly exchange promised to the grid, and the buildings' help in keeping to it.

`tracking` prices each hour's deviation in the site's plan, and turns what is left into a request.
The coordinator shares that out by `consensus`, and each building answers as a `participant`.
`central` is the reference for that sharing, and `ledger` keeps the accounts.

Nothing is imported here, so that the coordinator's side loads no device model.
"""
