"""`seamcube gee check`: the live service against the local code and our assumptions."""
