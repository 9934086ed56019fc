"""Where the samples go and come from: loopback, radios or GNU Radio."""
