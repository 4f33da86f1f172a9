# One container a role, on PostgreSQL and Redis. See docs/tasks/deployment.md for the variables.
name: pacspress

x-pacspress: &pacspress
  build: { context: ., dockerfile: docker/Dockerfile }
  restart: unless-stopped
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  environment:
    PACSPRESS_CONFIG: /etc/pacspress.toml
    PACSPRESS_DATABASE_URL: postgresql://pacspress:${DATABASE_PASSWORD:?set it in .env}@database:5432/pacspress
    PACSPRESS_BROKER_URL: redis://:${BROKER_PASSWORD:?set it in .env}@broker:6379/0
    PACSPRESS_HTTP_ADMIN_TOKEN: ${ADMIN_TOKEN:?set it in .env}
    PACSPRESS_DICOM_HOST: 0.0.0.0
    # No scanner can send until its address is here, or in docker/pacspress.toml: SCANNERS=192.0.2.10,192.0.2.64/28
    PACSPRESS_DICOM_ALLOWED_ADDRESSES: "${SCANNERS:-}"
    PACSPRESS_DESTINATIONS_PACS_URL: "${PACS_URL:-}"
  volumes:
    - images:/data
    - compiled:/cache
    - ./docker/pacspress.toml:/etc/pacspress.toml:ro
  depends_on:
    database: { condition: service_healthy }
    broker: { condition: service_healthy }

services:
  api:
    <<: *pacspress
    command: [api]
    ports: ["${PUBLISH_ADDRESS:-127.0.0.1}:8080:8080"]
  listen:
    <<: *pacspress
    command: [listen]
    ports: ["${PUBLISH_ADDRESS:-127.0.0.1}:11112:11112"]
  stills:
    <<: *pacspress
    command: [worker, --queues, stills, --workers, "${STILLS_WORKERS:-2}"]
  video:
    <<: *pacspress
    command: [worker, --queues, video, --workers, "${VIDEO_WORKERS:-1}"]
  delivery:
    <<: *pacspress
    command: [worker, --queues, delivery]

  database:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: pacspress
      POSTGRES_PASSWORD: ${DATABASE_PASSWORD:?set it in .env}
    volumes: ["jobs:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, pacspress]
      interval: 5s
  broker:
    image: redis:7
    restart: unless-stopped
    command: [redis-server, --save, "", --requirepass, "${BROKER_PASSWORD:?set it in .env}"]
    environment:
      REDISCLI_AUTH: ${BROKER_PASSWORD:?set it in .env}
    healthcheck:
      test: [CMD, redis-cli, -e, ping]
      interval: 5s

  # A PACS to try things with: PACS_URL=dicom://ORTHANC@orthanc:4242 docker compose --profile orthanc up
  orthanc:
    image: orthancteam/orthanc:24.12.0
    profiles: [orthanc]
    restart: unless-stopped
    environment:
      ORTHANC__REGISTERED_USERS: '{"admin": "${ADMIN_TOKEN:?set it in .env}"}'
    ports: ["127.0.0.1:8042:8042"]
    volumes: ["orthanc:/var/lib/orthanc/db"]

volumes:
  compiled:
  images:
  jobs:
  orthanc:
