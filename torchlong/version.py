"""The version. It is not read from the metadata, which a checkout lacks until it is installed."""

VERSION = "0.2.0"
