"""Figures. They pick numbers out of diagnostics and draw them; they compute nothing."""
