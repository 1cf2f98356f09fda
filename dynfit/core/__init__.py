"""The numerics. Nothing here imports web, queue or database code."""
