# bcrb-node alone, static and not run as root: docker build -f Containerfile -t bcrb-node .

FROM golang:1.26 AS build
WORKDIR /src
COPY . .
RUN CGO_ENABLED=0 GOTOOLCHAIN=auto go build -trimpath -ldflags='-s -w' -o /usr/local/bin/bcrb-node ./cmd/bcrb-node
RUN mkdir -p /skeleton && mkdir -m 700 /skeleton/bcrb

FROM scratch
COPY --from=build /usr/local/bin/bcrb-node /usr/local/bin/bcrb-node
# A new volume takes its owner and mode from this folder.
COPY --from=build --chown=65532:65532 /skeleton/ /var/lib/
USER 65532:65532
ENV BCRB_HOME=/var/lib/bcrb PATH=/usr/local/bin
VOLUME /var/lib/bcrb
# The other members, and the API.
EXPOSE 4001 8080
# Healthy means able to deliver, which takes a quorum. A restart is no cure for the lack of one.
HEALTHCHECK --interval=10s --timeout=5s --start-period=1m CMD ["bcrb-node", "status"]
ENTRYPOINT ["bcrb-node"]
CMD ["run"]
