"""What every other folder may use: settings, stored files, text and background work."""
