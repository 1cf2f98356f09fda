"""What a finished fit says about its parameters."""
