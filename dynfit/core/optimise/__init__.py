"""Local minimisation within bounds, shared by the methods that need it."""
