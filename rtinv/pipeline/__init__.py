"""The steps that every sample takes. Start at pipeline.py."""
