"""Files and other libraries' frames, as tables whose cells are not yet interpreted."""
