# A cache in front of a router that publishes the docs folder. Build the image first: see docs/container.md.
#
#   publisher --Unix socket-- origin --UDP-- cache -- this machine's ports 6363 and 9363

x-common: &common
  image: localhost/h2c
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: [no-new-privileges]
  # A stop saves DRAM to SSD, which can take 15 seconds.
  stop_grace_period: 30s

services:
  cache:
    <<: *common
    command: [--dram=256MiB, "--route=/=udp://origin:6363"]
    depends_on: [origin]
    ports:
      - 127.0.0.1:6363:6363/udp
      - 127.0.0.1:6363:6363/tcp
      - 127.0.0.1:9363:9363/tcp
    volumes:
      - cache-store:/var/lib/h2c

  origin:
    <<: *common
    volumes:
      - origin-store:/var/lib/h2c
      - origin-socket:/run/nfd

  # The image's health check asks the router at the shared socket, so here it tells whether origin answers.
  publisher:
    <<: *common
    entrypoint: [h2c, put]
    command: [/docs, /srv/docs]
    depends_on:
      origin: { condition: service_healthy }
    volumes:
      - origin-socket:/run/nfd
      - ./docs:/srv/docs:ro,z

volumes:
  cache-store:
  origin-store:
  origin-socket:
