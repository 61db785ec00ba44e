"""Tables in a paper's shape, and as LaTeX or Markdown. This room knows nothing of what they hold."""
