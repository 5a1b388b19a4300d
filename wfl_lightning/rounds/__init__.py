"""The round: its record, its stages and its phases."""
