"""Tasks that want more machines than their account allows take turns, least slack first."""
