"""One running process: its parties, their tick, its timed jobs, its logs and its shutdown."""
