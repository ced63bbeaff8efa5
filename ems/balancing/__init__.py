"""Balancing: it keeps a site cheap and within its limits from tick to tick.

With plans, each controller's `bidder.Bidder` makes an offer, the coordinator's
`dispatcher.Dispatcher` clears the offers against the meter, and a price goes back.

Without plans, `aimd` does it with one bit a tick.

Nothing is imported here, so that the coordinator's side loads no device model.
"""
