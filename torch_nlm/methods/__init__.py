"""A file for each idea in the papers. docs/maths.md has the notation and the references."""
