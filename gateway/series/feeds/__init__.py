"""Prices and PV forecasts from live services.

A `provider` says what to ask a service, and reads its reply. A `feed` holds what it has given, and
knows when to ask again, within the service's `quota`. The `pool` does the asking, and plans read a
feed through its `series`, which never waits.
"""
