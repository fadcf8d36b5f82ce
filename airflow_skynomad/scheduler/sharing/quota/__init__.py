"""Tasks that wait for one quota, least slack first."""
