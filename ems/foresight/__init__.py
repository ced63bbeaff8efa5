"""What closed loop knows of futures that differ: scenarios, the worth of stored energy, peaks.

Controllers tell the coordinator a `Forecast`. It sums them into each battery's `Prospects`, from
which the battery's own controller works out a `Worth`.
"""
