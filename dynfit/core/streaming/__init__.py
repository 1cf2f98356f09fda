"""Estimation while the data arrive: a recursive method, fed in pieces and saved between them."""
