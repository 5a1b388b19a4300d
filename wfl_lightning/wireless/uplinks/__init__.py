"""The mathematics of uplinks other than the paper's."""
