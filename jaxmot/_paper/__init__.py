"""The published methods: Algorithms 1 and 3, and the greedy baseline."""
