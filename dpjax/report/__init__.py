"""What a person sees: the terminal summary and the HTML report."""
