"""The physics, without modules: grids, kernels, fast convolutions, networks, dipoles and unit cells."""
