"""What is said of each request: audit records, the request log and metrics."""
