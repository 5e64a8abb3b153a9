"""The questions that follow a bound: which limit, why, and which variant. docs/questions.md explains them."""
