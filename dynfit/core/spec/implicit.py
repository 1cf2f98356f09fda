"""The settings of implicit sampling."""
