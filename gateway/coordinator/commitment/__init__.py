"""The coordinator under a `[commitment]`.

`promise` holds the hourly profile, and `planner` keeps to it through `talks` with the controllers.
`accounts` follows the meter, and `settlement` writes the outcome as CSV.
"""
