# Fill in idbridge.yaml, put sa-key.json and idbridge.key beside it for user 65532 to read,
# and set the three variables in .env. Then: docker compose up -d
name: idbridge
services:
  idbridge:
    build: {context: ../.., dockerfile: deploy/Dockerfile}
    restart: unless-stopped
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 40s
    environment:
      AD_PASSWORD: ${AD_PASSWORD:?}
      ADMIN_TOKEN: ${ADMIN_TOKEN:?}
      REDIS_PASSWORD: ${REDIS_PASSWORD:?}
    volumes:
      - ./idbridge.yaml:/etc/idbridge/idbridge.yaml:ro
      - ./sa-key.json:/etc/idbridge/sa-key.json:ro
      - ./idbridge.key:/etc/idbridge/idbridge.key:ro
    ports: ["127.0.0.1:8080:8080"]
    depends_on: [redis]
  redis:
    image: redis:7
    restart: unless-stopped
    command: [redis-server, --appendonly, "yes", --appendfsync, always, --maxmemory-policy, noeviction, --requirepass, "${REDIS_PASSWORD:?}"]
    volumes: ["redis:/data"]
volumes:
  redis: {}
