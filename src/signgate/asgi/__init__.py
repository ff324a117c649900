"""Dealings with ASGI: the one reading of a request, its body, responses and lifespan."""
