"""From datasets to a record: its variables, its clock, and how it is prepared for a closure."""
