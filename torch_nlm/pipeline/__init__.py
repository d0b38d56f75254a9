"""The pipeline behind `denoise`. Start reading at run.py."""
