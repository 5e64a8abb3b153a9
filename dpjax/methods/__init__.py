"""The ways to bound a study. `interface` says what each offers, and `registry` lists them."""
