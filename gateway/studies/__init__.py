"""Planning for studies, which may see every device's costs. `run` uses none of it."""
