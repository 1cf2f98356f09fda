"""The settings of the polynomial-chaos Kalman filter."""
