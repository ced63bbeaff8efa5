"""Inverters, batteries and meters that describe themselves with SunSpec models."""
