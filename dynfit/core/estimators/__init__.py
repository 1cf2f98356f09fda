"""The estimation methods and the driver that runs them."""
