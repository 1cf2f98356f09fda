"""The settings of retrospective cost parameter estimation."""
