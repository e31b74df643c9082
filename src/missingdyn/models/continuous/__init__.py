"""Models in continuous time, whose equations were completed: making, running and scoring them."""
