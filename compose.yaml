# Four members on one machine, with their APIs at http://127.0.0.1:8081 to 8084.
#
#   docker compose up -d --build
#   docker compose exec alice bcrb-node token add web --allow read,publish
#
# A replica, at http://127.0.0.1:8085, starts only if you name it. It needs a token of alice and one of bob:
#
#   token() { docker compose exec -T "$1" bcrb-node token add replica --allow read; }
#   REPLICA_TOKENS=$(token alice),$(token bob) docker compose up -d replica
#
# See docs/reference/examples.md.

x-member: &member
  build:
    context: .
    dockerfile: Containerfile
  command:
    - run
    - --join=/etc/bcrb/group.toml
    - --api=0.0.0.0:8080
    # Only this machine reaches the ports below. To open them wider, use --api-cert and --api-key.
    - --api-plain-http
    - --api-origin=http://localhost:8000
  depends_on:
    setup:
      condition: service_completed_successfully
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: [no-new-privileges]

services:
  alice:
    <<: *member
    ports: ["127.0.0.1:8081:8080"]
    volumes: ["alice:/var/lib/bcrb", "group:/etc/bcrb:ro"]
  bob:
    <<: *member
    ports: ["127.0.0.1:8082:8080"]
    volumes: ["bob:/var/lib/bcrb", "group:/etc/bcrb:ro"]
  carol:
    <<: *member
    ports: ["127.0.0.1:8083:8080"]
    volumes: ["carol:/var/lib/bcrb", "group:/etc/bcrb:ro"]
  dave:
    <<: *member
    ports: ["127.0.0.1:8084:8080"]
    volumes: ["dave:/var/lib/bcrb", "group:/etc/bcrb:ro"]

  # No member: it has no keys, and verifies all that it copies.
  replica:
    <<: *member
    profiles: [replica]
    command:
      - replica
      - --trust=/etc/bcrb/group.toml
      - --url=http://alice:8080
      - --url=http://bob:8080
      - --plain-http
      - --api=0.0.0.0:8080
      - --api-plain-http
      - --api-origin=http://localhost:8000
    environment:
      BCRB_TOKEN: ${REPLICA_TOKENS:-}
    ports: ["127.0.0.1:8085:8080"]
    volumes: ["replica:/var/lib/bcrb", "group:/etc/bcrb:ro"]

  # Does once what four people do in docs/guides/form-a-group.md. The members then make their key together.
  setup:
    build:
      context: .
      dockerfile: Containerfile
      target: build # which has a shell
    network_mode: none
    volumes: ["alice:/homes/alice", "bob:/homes/bob", "carol:/homes/carol", "dave:/homes/dave", "group:/etc/bcrb"]
    command:
      - sh
      - -euc
      - |
        if [ -e /etc/bcrb/group.toml ]; then exit; fi
        for name in alice bob carol dave; do
          chown 65532:65532 /homes/$$name
          chmod 700 /homes/$$name
          # After an interrupted setup, init prints the same line again and exits 1.
          bcrb-node init --home /homes/$$name --name $$name --addr /dns4/$$name/tcp/4001 >/tmp/$$name.txt || [ -s /tmp/$$name.txt ]
        done
        bcrb-node group --name team --out /etc/bcrb/group.toml /tmp/*.txt

volumes:
  alice:
  bob:
  carol:
  dave:
  replica:
  group:
