"""Pure kernels (Gibbs, HMC, EM), and the one runner that drives them."""
