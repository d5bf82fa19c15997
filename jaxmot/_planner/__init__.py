"""The one place that picks how a cost is stored, and in what sizes it is processed."""
