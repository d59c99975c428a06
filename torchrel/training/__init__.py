"""One mini-batch loop for any emulator, and its checkpoints."""
