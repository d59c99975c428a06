"""How a study with the defaults does on simulators that no emulator was made for. See docs/validation.md."""
