"""What a party knows and keeps: its status, an operator's settings and its store."""
