"""Radios: what one must do, the Pluto, a virtual pair to run against, and a check-up."""
