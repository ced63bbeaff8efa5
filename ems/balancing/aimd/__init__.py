"""One-bit balancing, for a site that makes no plans.

The coordinator runs a `balancer.Balancer`, and sends what `update` returns to every controller.
Each controller runs a `follower.Follower`: it passes every signal to `hear`, once and in order,
and calls `power` once a tick. Both are built from the site file's `[balancing]`.
"""
