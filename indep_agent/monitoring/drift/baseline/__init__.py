"""The baseline that a monitor learns from its own calm windows: `reference: auto`."""
