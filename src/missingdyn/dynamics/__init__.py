"""The known part of a system: the user's drift or solver, and its integration over a step."""
