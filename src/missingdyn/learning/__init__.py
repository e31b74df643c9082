"""From a record to a closure: the settings, the fit that they fix, and the search."""
