"""Studies from YAML files and dictionaries."""
