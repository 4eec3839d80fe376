"""The evaluation processes: plain interpreters behind a pipe, which need no fork and no ``__main__`` guard."""
