"""The known part of a system."""
