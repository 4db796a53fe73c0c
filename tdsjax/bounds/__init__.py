"""The inequalities that certificates rest on: pure functions, numbered as in docs/lemmas.md."""
