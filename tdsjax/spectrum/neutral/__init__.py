"""The difference part of a neutral system, which decides where its chains of roots go."""
