"""The point of common coupling: its limits, its tariff and its imbalance charge."""
