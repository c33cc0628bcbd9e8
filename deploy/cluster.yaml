# A front and minions. docs/guides/cluster.md explains both ways to run it, from the project's directory:
#
#   docker compose -f deploy/cluster.yaml up --scale minion=3
#   REDOUBT_TOKEN_FILE=$PWD/token docker stack deploy -c deploy/cluster.yaml redoubt

# Compose has no use for it, but Docker 20.10 needs it to deploy a stack.
version: "3.8"

x-node: &node
  image: "${REDOUBT_IMAGE:-redoubt}"
  restart: always
  # The token is the secret if there is one. Otherwise the front makes one, in a volume that minions share.
  entrypoint:
    - sh
    - -c
    - 'token=/run/secrets/token; [ -s $$token ] || token=/run/token/token; exec redoubt run --token-file $$token "$$@"'
    - redoubt
  secrets:
    - token
  read_only: true
  security_opt:
    - no-new-privileges:true
  cap_drop:
    - ALL
  # What it takes to jail and stop the children, which keep none of them.
  cap_add:
    - KILL
    - SETGID
    - SETUID
    - SYS_CHROOT

services:
  front:
    <<: *node
    # Only here: two builds of one tag would race.
    build: ..
    command: ["-c", "/etc/redoubt.conf", "-b", "0.0.0.0:7443"]
    # The cluster's own port stays inside its network.
    ports:
      - "${REDOUBT_HOST:-127.0.0.1}:${REDOUBT_PORT:-8443}:8443"
    networks:
      default:
        # Swarm's name for the container itself, without a balancer before it. This gives it to Compose too.
        aliases: [tasks.front]
    volumes:
      - "${REDOUBT_CONF:-../conf}:/srv/conf:ro"
      - "${REDOUBT_CERTS:-../conf/certs}:/srv/conf/certs:ro"
      - "${REDOUBT_APP:-../examples/welcome}:/srv/app:ro"
      - keymgr:/srv/.keymgr
      - token:/run/token
    deploy:
      placement:
        # Where the folders above are.
        constraints: ["node.role == manager"]

  minion:
    <<: *node
    command: ["-m", "tasks.front:7443"]
    depends_on:
      - front
    environment:
      PGPASSWORD: "${REDOUBT_DB_PASSWORD:-}"
    volumes:
      - /srv/.minion
      - /srv/.minion-data
      - token:/run/token:ro
    # The image's check asks a listener, and a minion has none. The front watches it instead.
    healthcheck:
      disable: true

secrets:
  token:
    file: "${REDOUBT_TOKEN_FILE:-/dev/null}"

volumes:
  keymgr:
  token:
