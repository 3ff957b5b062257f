"""What people read: the terminal summary, the figures and the HTML report."""
