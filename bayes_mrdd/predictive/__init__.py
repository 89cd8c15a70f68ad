"""The data that a model expects, given one draw of its parameters. No PyMC is needed."""
