"""The format of saved files. It knows no result: a class joins it through `stored`."""
