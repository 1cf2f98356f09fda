"""What the Kalman family and the other recursive methods share."""
