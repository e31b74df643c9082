"""A trained model: making it, applying it to new data, scoring it, storing and exporting it."""
