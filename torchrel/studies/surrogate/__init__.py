"""Studies that learn a deterministic response: akmcs, denoise and sser."""
