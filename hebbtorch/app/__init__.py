"""The command: config schema, run folder, tasks, figure presets."""
