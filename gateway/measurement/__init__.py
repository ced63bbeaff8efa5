"""From a raw reading to a trusted value, its step means and its forecast."""
