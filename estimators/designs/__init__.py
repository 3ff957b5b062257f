"""The study designs. Each says which nuisance models it needs, and how it contrasts the instrument."""
