"""Maximum likelihood by MH-RM, and an ordinary RD to compare with."""
