"""What keeps the default method true. Nothing here depends on a tuned lengthscale."""
