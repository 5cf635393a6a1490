"""The PyTorch modules: hops, layers, stacks, SIM₁ and the transmitter, all on one cascade."""
