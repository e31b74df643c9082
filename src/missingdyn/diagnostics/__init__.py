"""Statistics and scores. They see states only, never a closure or a system.

Each is kept for independent replicates or for blocks of starts, so that intervals can be drawn.
"""
