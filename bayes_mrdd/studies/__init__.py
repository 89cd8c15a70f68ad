"""One class a design: checked data that can be fitted."""
