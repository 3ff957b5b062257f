"""Models of the effect, for a treatment that starts, stops or switches, and for delayed entry."""
