"""What every layer shares: checks, options, presets, plans, memory and files. Nothing here is public."""
