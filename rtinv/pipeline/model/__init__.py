"""What a session images with: its electrodes, head, calibration and operator."""
