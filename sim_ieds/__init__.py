"""A simulated plant and its emulated field devices, for demos, studies and tests."""
