# export RAY_AUTH_TOKEN=$(openssl rand -hex 32)
# docker compose -f deploy/compose.yaml up --build --detach --wait
# docker compose -f deploy/compose.yaml exec head qecloop run dec --address head:6379 --racks 3
name: qecloop

x-node: &node
  image: qecloop
  pull_policy: never
  init: true
  shm_size: 1gb
  networks: [rack]
  environment:
    RAY_AUTH_MODE: token
    RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?set RAY_AUTH_TOKEN to a long random secret}

services:
  head:
    <<: *node
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: >-
      ray start --block --head --port 6379 --include-dashboard false
      --object-store-memory 500000000
    healthcheck:
      test: [CMD, ray, health-check, --address, "head:6379"]
      interval: 10s
      start_period: 30s
  worker:
    <<: *node
    command: ray start --block --address head:6379 --object-store-memory 500000000
    depends_on:
      head:
        condition: service_healthy
    deploy:
      replicas: 2

networks:
  rack:
    internal: true  # no route out, and no port is published
