"""The thin commands.

`main` builds the parser from one module for each command: its docstring is its help, `add_options` declares its
options, and `run` does its work. `options` declares those that commands share, and `parsed` turns their values into
the library's objects. Whatever needs NumPy or torch is imported inside functions, so that `--help` is quick.
"""
