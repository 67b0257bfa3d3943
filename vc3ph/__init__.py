"""Voltage control on unbalanced three-phase distribution feeders."""
