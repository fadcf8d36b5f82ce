"""A machine from its boot to its end. This is what calls the other folders."""
