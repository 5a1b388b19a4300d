"""Where channel coefficients come from: fading models, path loss and recorded traces."""
