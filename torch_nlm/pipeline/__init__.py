"""The one call: its quality levels, and running them under the noise that an image has."""
