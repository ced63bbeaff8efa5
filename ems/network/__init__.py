"""The site's own lines: their layout, their power flows and the limits on them."""
