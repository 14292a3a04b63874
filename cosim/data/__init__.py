"""Plain data that crosses to the optimiser: the network, the samples, and what the devices do."""
