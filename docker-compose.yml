# The example API on several workers against Redis. See docs/deployment.md.
#
#   printf 'REDIS_PASSWORD=%s\nSIGNGATE_MASTER_KEY=%s\n' "$(openssl rand -hex 16)" "$(openssl rand -hex 32)" > .env
#   docker compose up --build --detach
#   docker compose exec api signgate keys create --scheme rfc9421 --account acc_bakery --scope write
services:
  api:
    build:
      context: .
      dockerfile: examples/Dockerfile
    command: [uvicorn, "merchant_api:app", --app-dir, examples, --host, 0.0.0.0, --port, "8000", --workers, "4", --no-proxy-headers]
    environment:
      SIGNGATE_AUTHORITIES: "127.0.0.1:8000,localhost:8000"
      SIGNGATE_STORE_URL: "redis://:${REDIS_PASSWORD:?set REDIS_PASSWORD to random letters and digits}@redis:6379/0"
      SIGNGATE_MASTER_KEY: "${SIGNGATE_MASTER_KEY:?make one with signgate master-key}"
    ports:
      - "127.0.0.1:8000:8000"
    depends_on:
      redis:
        condition: service_healthy
    healthcheck:
      test: [CMD, python, -c, "import urllib.request; urllib.request.urlopen('http://127.0.0.1:8000/health')"]
      interval: 10s
      timeout: 5s
      retries: 3

  redis:
    image: redis:7.4-alpine
    command: [redis-server, --requirepass, "${REDIS_PASSWORD:?}", --appendonly, "yes", --maxmemory, 256mb, --maxmemory-policy, noeviction]
    environment:
      REDISCLI_AUTH: "${REDIS_PASSWORD:?}"
    volumes:
      - redis-data:/data
    healthcheck:
      test: [CMD-SHELL, "redis-cli ping | grep -q PONG"]
      interval: 5s
      timeout: 3s
      retries: 10

volumes:
  redis-data:
