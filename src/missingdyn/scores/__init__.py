"""Statistics, scores and their plots, from states alone and never from a closure or a system."""
