"""The stages of the one call, which chain.py lists. Each file names its class as `STAGE`."""
