"""The invertible transforms, one to a file. ../run.py lists them in the order of their use."""
