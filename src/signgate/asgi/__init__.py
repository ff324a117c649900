"""The middleware's dealings with ASGI: paths in, responses out, preflights and lifespan."""
