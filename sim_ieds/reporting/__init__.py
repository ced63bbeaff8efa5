"""What happened in a simulated run: its step means, its metrics and its settlement."""
