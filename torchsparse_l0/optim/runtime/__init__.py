"""What surrounds a step: closures, training frameworks, warnings, logs and saved state."""
