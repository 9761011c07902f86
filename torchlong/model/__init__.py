"""The one model of all fits: its parameter tree, the protocols of its blocks, and its density."""
