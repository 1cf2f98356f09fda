"""The small toolkit in which the compiled loops are written."""
