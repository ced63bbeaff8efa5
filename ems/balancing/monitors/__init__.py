"""Monitors compare what was ordered with what was read. They move nothing by themselves."""
