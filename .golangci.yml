version: "2"
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - intrange
    - misspell
    - nolintlint
    - unconvert
    - usestdlibvars
    - wastedassign
  settings:
    # Imports point one way. The rules go from the lowest level to the highest; each denies
    # all of our packages and then allows some. Tests may import more.
    depguard:
      rules:
        base:
          files: ["${config-path}/internal/base/**", "!$test"]
          list-mode: lax
          deny: &ours
            - {pkg: github.com/bcrb-net/bcrb/, desc: imports point one way; see .golangci.yml}
        plain-formats:
          files:
            - "${config-path}/internal/format/**"
            - "!${config-path}/internal/format/membership/**"
            - "!${config-path}/internal/format/signed/**"
            - "!${config-path}/internal/format/wire/**"
            - "!$test"
          list-mode: lax
          deny: *ours
          allow:
            - github.com/bcrb-net/bcrb/internal/format/
        protocol:
          files: ["${config-path}/protocol/**", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/bcrb-net/bcrb/internal/format/codec
        keys:
          files: ["${config-path}/keys/**", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/bcrb-net/bcrb/internal/format/textfile
        wire:
          files: ["${config-path}/internal/format/wire/**", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/bcrb-net/bcrb/internal/format/
            - github.com/bcrb-net/bcrb/keys
            - github.com/bcrb-net/bcrb/protocol
        membership:
          files: ["${config-path}/internal/format/membership/**", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/bcrb-net/bcrb/internal/format/batch
            - github.com/bcrb-net/bcrb/internal/format/codec
            - github.com/bcrb-net/bcrb/keys
        proof:
          files: ["${config-path}/proof/**", "${config-path}/internal/format/signed/**", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/bcrb-net/bcrb/internal/format/signed
            - github.com/bcrb-net/bcrb/internal/format/textfile
            - github.com/bcrb-net/bcrb/internal/format/topic
            - github.com/bcrb-net/bcrb/keys
        agreement:
          files: ["${config-path}/internal/epoch/agreement/**", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/bcrb-net/bcrb/internal/format/codec
            - github.com/bcrb-net/bcrb/keys
            - github.com/bcrb-net/bcrb/protocol
        change:
          files: ["${config-path}/internal/epoch/change/**", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/bcrb-net/bcrb/internal/format/
            - github.com/bcrb-net/bcrb/keys
        dkg:
          files: ["${config-path}/internal/dkg/**", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/bcrb-net/bcrb/keys
        home:
          files: ["${config-path}/internal/home/**", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/bcrb-net/bcrb/internal/base/
            - github.com/bcrb-net/bcrb/internal/format/
            - github.com/bcrb-net/bcrb/keys
        store-and-streams:
          files: ["${config-path}/internal/store/**", "${config-path}/streams/**", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/bcrb-net/bcrb/internal/base/
            - github.com/bcrb-net/bcrb/internal/format/
            - github.com/bcrb-net/bcrb/keys
            - github.com/bcrb-net/bcrb/protocol
        bootstrap:
          files: ["${config-path}/bootstrap/**", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/bcrb-net/bcrb/internal/base/
            - github.com/bcrb-net/bcrb/internal/format/
            - github.com/bcrb-net/bcrb/internal/dkg
            - github.com/bcrb-net/bcrb/internal/home
            - github.com/bcrb-net/bcrb/keys
        notices:
          files: ["${config-path}/internal/epoch/notices/**", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/bcrb-net/bcrb/internal/base/
            - github.com/bcrb-net/bcrb/internal/format/
            - github.com/bcrb-net/bcrb/keys
        engine:
          files: ["${config-path}/internal/engine/**", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/bcrb-net/bcrb/internal/base/
            - github.com/bcrb-net/bcrb/internal/format/
            - github.com/bcrb-net/bcrb/internal/engine/
            - github.com/bcrb-net/bcrb/internal/epoch/agreement
            - github.com/bcrb-net/bcrb/internal/store$
            - github.com/bcrb-net/bcrb/keys
            - github.com/bcrb-net/bcrb/protocol
            - github.com/bcrb-net/bcrb/streams
        merge:
          files: ["${config-path}/internal/epoch/merge/**", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/bcrb-net/bcrb/internal/format/
            - github.com/bcrb-net/bcrb/keys
            - github.com/bcrb-net/bcrb/protocol
        history:
          files: ["${config-path}/internal/epoch/history/**", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/bcrb-net/bcrb/internal/base/
            - github.com/bcrb-net/bcrb/internal/format/
            - github.com/bcrb-net/bcrb/internal/epoch/merge
            - github.com/bcrb-net/bcrb/internal/store$
            - github.com/bcrb-net/bcrb/keys
        signing:
          files: ["${config-path}/internal/signing/**", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/bcrb-net/bcrb/internal/base/
            - github.com/bcrb-net/bcrb/internal/format/
            - github.com/bcrb-net/bcrb/internal/epoch/change
            - github.com/bcrb-net/bcrb/internal/home
            - github.com/bcrb-net/bcrb/internal/store$
            - github.com/bcrb-net/bcrb/keys
            - github.com/bcrb-net/bcrb/proof
        manager-core:
          files: ["${config-path}/internal/epoch/manager/core/**", "!$test"]
          list-mode: strict # so that it can do no I/O
          allow:
            - cmp
            - errors
            - fmt
            - maps
            - slices
            - time
            - github.com/libp2p/go-libp2p/core/peer
            - github.com/bcrb-net/bcrb/internal/format/
            - github.com/bcrb-net/bcrb/internal/epoch/change
            - github.com/bcrb-net/bcrb/internal/epoch/agreement
            - github.com/bcrb-net/bcrb/keys
        manager:
          files: ["${config-path}/internal/epoch/manager/**", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/bcrb-net/bcrb/bootstrap
            - github.com/bcrb-net/bcrb/internal/base/
            - github.com/bcrb-net/bcrb/internal/format/
            - github.com/bcrb-net/bcrb/internal/dkg
            - github.com/bcrb-net/bcrb/internal/engine$
            - github.com/bcrb-net/bcrb/internal/epoch/
            - github.com/bcrb-net/bcrb/internal/home
            - github.com/bcrb-net/bcrb/internal/signing
            - github.com/bcrb-net/bcrb/internal/store$
            - github.com/bcrb-net/bcrb/keys
        node:
          files:
            - "${config-path}/node/**"
            - "!${config-path}/node/client/**"
            - "!${config-path}/node/nodetest/**"
            - "!${config-path}/node/server/**"
            - "!$test"
          list-mode: lax
          deny: *ours
          allow:
            - github.com/bcrb-net/bcrb/bootstrap
            - github.com/bcrb-net/bcrb/internal/base/
            - github.com/bcrb-net/bcrb/internal/format/
            - github.com/bcrb-net/bcrb/internal/dkg
            - github.com/bcrb-net/bcrb/internal/engine$
            - github.com/bcrb-net/bcrb/internal/epoch/change
            - github.com/bcrb-net/bcrb/internal/epoch/manager
            - github.com/bcrb-net/bcrb/internal/follow
            - github.com/bcrb-net/bcrb/internal/home
            - github.com/bcrb-net/bcrb/internal/signing
            - github.com/bcrb-net/bcrb/internal/store$
            - github.com/bcrb-net/bcrb/keys
            - github.com/bcrb-net/bcrb/proof
            - github.com/bcrb-net/bcrb/protocol
            - github.com/bcrb-net/bcrb/streams
        follow:
          files: ["${config-path}/internal/follow/**", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/bcrb-net/bcrb/internal/base/task
            - github.com/bcrb-net/bcrb/internal/format/signed
            - github.com/bcrb-net/bcrb/proof
        nodetest:
          files: ["${config-path}/node/nodetest/**", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/bcrb-net/bcrb/internal/lab/testgroup
            - github.com/bcrb-net/bcrb/keys
            - github.com/bcrb-net/bcrb/node$
        api:
          files: ["${config-path}/internal/api/**", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/bcrb-net/bcrb/internal/api$
            - github.com/bcrb-net/bcrb/internal/format/
            - github.com/bcrb-net/bcrb/internal/home
            - github.com/bcrb-net/bcrb/keys
            - github.com/bcrb-net/bcrb/node$
            - github.com/bcrb-net/bcrb/proof
        # Neither imports the other.
        client-and-server:
          files: ["${config-path}/node/client/**", "${config-path}/node/server/**", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/bcrb-net/bcrb/internal/api
            - github.com/bcrb-net/bcrb/internal/base/
            - github.com/bcrb-net/bcrb/internal/format/
            - github.com/bcrb-net/bcrb/internal/home
            - github.com/bcrb-net/bcrb/keys
            - github.com/bcrb-net/bcrb/node$
            - github.com/bcrb-net/bcrb/internal/follow
            - github.com/bcrb-net/bcrb/proof
        # It reaches a node through node/client and node/server, as any program would. Of the
        # API's own packages it has only the encoder of the lines that tail and export print.
        command:
          files:
            - "${config-path}/cmd/**"
            - "!${config-path}/cmd/bcrb-node/demo.go"
            - "!${config-path}/cmd/bcrb-node/internal/demo/**"
            - "!$test"
          list-mode: lax
          deny: *ours
          allow:
            - github.com/bcrb-net/bcrb/cmd/
            - github.com/bcrb-net/bcrb/internal/api/msgstream
            - github.com/bcrb-net/bcrb/internal/base/
            - github.com/bcrb-net/bcrb/internal/format/
            - github.com/bcrb-net/bcrb/internal/home
            - github.com/bcrb-net/bcrb/keys
            - github.com/bcrb-net/bcrb/node$
            - github.com/bcrb-net/bcrb/node/client
            - github.com/bcrb-net/bcrb/node/server
            - github.com/bcrb-net/bcrb/proof
            - github.com/bcrb-net/bcrb/internal/follow
        demo:
          files: ["${config-path}/cmd/bcrb-node/demo.go", "${config-path}/cmd/bcrb-node/internal/demo/**", "!$test"]
          list-mode: lax
          deny:
            - {pkg: github.com/bcrb-net/bcrb/internal/api, desc: use node/client and node/server}
        # Only what a user can import.
        examples:
          files: ["${config-path}/examples/**", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/bcrb-net/bcrb/bootstrap
            - github.com/bcrb-net/bcrb/keys
            - github.com/bcrb-net/bcrb/node
            - github.com/bcrb-net/bcrb/protocol
            - github.com/bcrb-net/bcrb/streams

        # These hold across levels.
        no-io:
          files: ["${config-path}/protocol/**", "${config-path}/keys/**", "!$test"]
          list-mode: lax
          deny:
            - {pkg: io, desc: protocol and keys do no I/O}
            - {pkg: log, desc: protocol and keys do no I/O}
            - {pkg: net, desc: protocol and keys do no I/O}
            - {pkg: os, desc: protocol and keys do no I/O}
            - {pkg: syscall, desc: protocol and keys do no I/O}
            - {pkg: time, desc: protocol and keys have no clock}
        offline-verifier:
          files: ["${config-path}/proof/**", "${config-path}/internal/format/signed/**", "!$test"]
          list-mode: lax
          deny:
            - {pkg: net, desc: a verifier needs no network}
            - {pkg: os, desc: a verifier needs no files}
        deterministic-core:
          files: ["${config-path}/internal/engine/*/**", "!$test"]
          list-mode: lax
          deny:
            - {pkg: context, desc: only package engine itself waits}
            - {pkg: github.com/bcrb-net/bcrb/internal/base/task, desc: only package engine itself starts goroutines}
            - {pkg: github.com/ipfs/go-log, desc: the engine's core reports through its effects}
            - {pkg: github.com/libp2p/, desc: the engine's core has no network}
            - {pkg: math/rand, desc: the engine's core is deterministic}
            - {pkg: os, desc: the engine's core reads through its Store}
        one-curve:
          files: ["${config-path}/**", "!${config-path}/internal/lab/**", "!$test"]
          list-mode: lax
          deny:
            - {pkg: github.com/gtank/ristretto255, desc: it is the reference for tests; use curve25519-voi}
        lab-stays-out:
          files:
            - "${config-path}/**"
            - "!${config-path}/internal/lab/**"
            - "!${config-path}/bench/**"
            - "!${config-path}/cmd/bcrb-node/demo.go"
            - "!${config-path}/cmd/bcrb-node/internal/demo/**"
            - "!${config-path}/node/nodetest/**"
            - "!$test"
          list-mode: lax
          deny:
            - {pkg: github.com/bcrb-net/bcrb/internal/lab/, desc: the lab is no part of the product}
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets:
      - std-error-handling
formatters:
  enable:
    - gofmt
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
