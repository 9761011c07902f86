"""The named models of numbers. Each checks its options, chooses blocks and finds a start."""
