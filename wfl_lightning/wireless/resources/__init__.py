"""The band, power and processor speed of each device on a digital uplink, and power under budgets over time."""
