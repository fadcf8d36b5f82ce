"""What the clouds and the agents say, and what the job makes of it."""
