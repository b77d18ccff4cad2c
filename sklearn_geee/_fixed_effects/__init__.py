"""Fixed effects: absorbing them, the split-panel estimate, its influence and diagnostics."""
