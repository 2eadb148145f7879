"""From options and files to what the engine takes: pixels, noise, beams and maps."""
