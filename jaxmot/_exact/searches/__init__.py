"""Local searches, which find good plans and prove nothing."""
