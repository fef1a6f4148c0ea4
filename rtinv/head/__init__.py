"""Head models: the template, imported lead fields, electrodes and regions."""
