"""Closures as functions of the delay vector z: their bases, their estimator and their noise.

From a record to a closure: the settings, the fit that they fix, and the search.

Advance a system in time: its known dynamics, the steppers, and the one runner.
"""
