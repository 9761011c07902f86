"""Run folders: their format, their checkpoints, and who may write to them."""
