# docker compose up, then open https://127.0.0.1:8888. For a public server, put this in a file named .env:
#
#   REDOUBT_HOST=0.0.0.0
#   REDOUBT_PORT=443
#   REDOUBT_DOMAIN=example.com
#   REDOUBT_ACME=yes
services:
  redoubt:
    build: vendor/redoubt
    restart: always
    ports:
      - "${REDOUBT_HOST:-127.0.0.1}:${REDOUBT_PORT:-8888}:8888"
    environment:
      REDOUBT_DOMAIN: "${REDOUBT_DOMAIN:-}"
      REDOUBT_ACME: "${REDOUBT_ACME:-}"
    volumes:
      - ./app:/srv/app:ro
      - ./conf:/srv/conf:ro
      - ./node_modules:/srv/node_modules:ro
      - ./package.json:/srv/package.json:ro
      # Certificates and the ACME account. Back it up.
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

volumes:
  keymgr:
