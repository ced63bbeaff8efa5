"""Balancing: it keeps a site within its limits between plans, with one bit a tick.

The coordinator runs a `balancer.Balancer`, and sends what `update` returns to every controller.
Each controller runs a `follower.Follower`: it passes every signal to `hear`, once and in order,
and calls `power` once a tick. Both are built from the site file's `settings.Balancing`.

Nothing is imported here, so that the coordinator's side loads no device model.
"""
