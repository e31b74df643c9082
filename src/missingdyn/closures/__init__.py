"""Closures as functions of the delay vector z: their bases, their estimator and their noise."""
