"""From files and arrays to records: evenly spaced samples that know their names and times."""
