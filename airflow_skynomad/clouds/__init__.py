"""Where machines come from, behind one small interface."""
