"""Iterations on the dual. Each has a state, `init` and `step`, and sees a cost through its seam."""
