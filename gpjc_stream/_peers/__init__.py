"""What Gadgetron and its clients expect of a server besides images."""
