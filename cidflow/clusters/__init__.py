"""Where workers come from: the user's cluster, this machine, batch jobs or an allocation."""
