"""The two kinds of model: fitting them, applying them to new data, storing and exporting them."""
