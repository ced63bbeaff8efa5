"""The coordinator under a `[commitment]`.

`day_ahead` holds the hourly profile. `planner` keeps to it, and `negotiated` takes that to the
controllers. `accounts` follows the meter, and `settlement` writes the outcome as CSV.
"""
