# docker compose up, then open https://localhost:8443. docs/guides/compose.md explains the variables.
services:
  redoubt:
    build: .
    # With unless-stopped, Docker 20.10 would count a reload's signal as a stop.
    restart: always
    ports:
      - "${REDOUBT_HOST:-127.0.0.1}:${REDOUBT_PORT:-8443}:8443"
    environment:
      PGPASSWORD: "${REDOUBT_DB_PASSWORD:-}"
    volumes:
      # Directories, because a file that is mounted by itself does not change when an editor replaces it.
      - "${REDOUBT_CONF:-./conf}:/srv/conf:ro"
      - "${REDOUBT_CERTS:-./conf/certs}:/srv/conf/certs:ro"
      - "${REDOUBT_APP:-./examples/welcome}:/srv/app:ro"
      - keymgr:/srv/.keymgr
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

  # docker compose --profile db up; see docs/guides/postgres.md.
  db:
    image: postgres:18
    profiles:
      - db
    restart: always
    environment:
      POSTGRES_USER: redoubt
      # The image refuses to create a database with an empty one.
      POSTGRES_PASSWORD: "${REDOUBT_DB_PASSWORD:-}"
    volumes:
      - db:/var/lib/postgresql
    security_opt:
      - no-new-privileges:true

volumes:
  db:
  keymgr:
