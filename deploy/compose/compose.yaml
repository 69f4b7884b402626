# Fill in idbridge.yaml, and put these beside it for user 65532 to read:
#   sa-key.json                the service account's key
#   idbridge.key               from: openssl rand -base64 32
#   corp-ca.pem                the authority of the directory's certificate
#   console.pem, console.key   the console's certificate and key
# Set the three variables in .env, in single quotes, so that a $ stays. Then: docker compose up -d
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
      - ./corp-ca.pem:/etc/idbridge/corp-ca.pem:ro
      - ./console.pem:/etc/idbridge/console.pem:ro
      - ./console.key:/etc/idbridge/console.key:ro
    ports: ["127.0.0.1:8080:8080"]
    depends_on: [redis]
  redis:
    image: redis:7
    restart: unless-stopped
    command: [redis-server, --appendonly, "yes", --appendfsync, always, --maxmemory-policy, noeviction, --requirepass, "${REDIS_PASSWORD:?}"]
    volumes: ["redis:/data"]
volumes:
  redis: {}
