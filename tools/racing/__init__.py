"""The race between forebay and its peers, which `tools/race` runs."""
