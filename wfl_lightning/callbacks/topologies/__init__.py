"""More than one receiver: cells under a cloud, and devices that talk to each other."""
