"""The HTTP API and its store. Work is handed over by job id; nothing here imports the workers."""
