"""What runs jobs: a local process pool or Celery workers, and the sweeper that recovers lost work."""
