"""Simulated charge points, and the cars that visit them."""
