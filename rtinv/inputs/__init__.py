"""Where EEG comes from: LSL, recordings and the simulator."""
