"""The Celery application and its tasks: ids in, state out."""
