"""Integrators with sensitivities, and their linear algebra."""
