"""Advance a system in time: its known dynamics, the steppers, and the one runner."""
