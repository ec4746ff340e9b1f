"""The tables that go to a client: a topline, and the same by the columns of a banner."""
