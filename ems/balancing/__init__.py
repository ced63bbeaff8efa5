"""Balancing keeps a site cheap and within its limits from tick to tick.

Each controller's `bidder` makes an offer. The coordinator's `pipeline` takes a frozen `snapshot`,
shows it to the `monitors`, and has a strategy turn it into a `command` for each device. With plans
that is the `dispatcher`, which narrows the offers by the `rules` and clears them at one price.
Without plans it is `aimd`, which sends one bit a tick.

Nothing is imported here, so that the coordinator's side loads no device model.
"""
