"""What the densities of shapes share, in the sampler's standardised units."""
