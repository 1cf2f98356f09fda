"""The settings of the Kalman family and the other recursive methods."""
