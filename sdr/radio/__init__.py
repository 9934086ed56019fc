"""The PlutoSDR: its driver, its limits, a check-up, and a virtual pair to run against."""
